import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const docs = readdirSync('docs')
  .filter((name) => name.endsWith('.md'))
  .map((name) => join('docs', name));

const proseOf = (page: string) => readFileSync(page, 'utf8').replace(/```[^]*?```/g, '');

function linksOf(page: string) {
  return [...proseOf(page).matchAll(/\]\(([\w./-]+\.md)?(?:#([\w-]+))?\)/g)].map(
    ([, path, anchor]) => ({ target: path ? join(dirname(page), path) : page, anchor }),
  );
}

/** The anchors that GitHub gives to a page's headings. */
function anchorsOf(page: string) {
  return [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title!
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

test('the README leads to every page of the manual', () => {
  const linked = linksOf('README.md').map(({ target }) => target);
  expect(docs.filter((page) => !linked.includes(page))).toEqual([]);
});

test('every link to a heading finds it', () => {
  const broken = ['README.md', 'bench/README.md', ...docs].flatMap((page) =>
    linksOf(page)
      .filter(({ target, anchor }) => anchor && !anchorsOf(target).includes(anchor))
      .map(({ target, anchor }) => `${page}: ${target}#${anchor}`),
  );
  expect(broken).toEqual([]);
});
