import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { cp, mkdir, readdir, readFile, symlink, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { dirname, join } from 'node:path';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { findChromium, launchChromium } from '../support/chromium.js';
import { listen } from '../support/listen.js';
import { BUNDLERS, type Bundle } from './bundlers.js';
import {
  CHECKOUT,
  installInto,
  node,
  README_OUTPUT,
  run,
  runReadmeExample,
  scratchFolder,
  SLOW,
} from './project.js';

vi.setConfig({ testTimeout: 120_000 });

const ENTRIES = Object.keys(manifest.exports)
  .filter((subpath) => subpath !== './package.json')
  .map((subpath) => `actorwire${subpath.slice(1)}`);
const WAYS = ['import', 'require'] as const;

/** A project with the tarball alone, and one that also has the optional peers and Node's types. */
let bare: string, full: string;

beforeAll(async () => {
  const { path, remove } = await scratchFolder();
  [bare, full] = [join(path, 'bare'), join(path, 'full')];
  await run(CHECKOUT, 'npm', 'pack', '--pack-destination', path);
  await mkdir(bare);
  await installInto(bare, join(path, `actorwire-${manifest.version}.tgz`));
  await cp(join(CHECKOUT, 'test/package/fixtures'), bare, { recursive: true });
  await cp(bare, full, { recursive: true });
  for (const scope of ['@types', '@opentelemetry']) await mkdir(join(full, 'node_modules', scope));
  for (const name of ['react', 'redis', '@opentelemetry/api', '@types/node', '@types/react']) {
    await symlink(join(CHECKOUT, 'node_modules', name), join(full, 'node_modules', name));
  }
  return remove;
}, SLOW);

describe('in Node', () => {
  test.each(WAYS)("the README's example runs by %s", async (how) => {
    expect(await runReadmeExample(bare, how)).toBe(README_OUTPUT);
  });

  test.each(WAYS)(
    'the inspector serves its ready-built page by %s, and lets the process end',
    async (how) => {
      expect(await node(bare, 'inspect.js', how)).toBe(
        'text/html true\ntext/javascript true\ntext/css true',
      );
    },
  );

  test('the install brings neither the optional peers nor any types', async () => {
    const installed = await readdir(join(bare, 'node_modules'));
    expect(installed.filter((name) => !name.startsWith('.')).sort()).toEqual(
      'actorwire isomorphic-ws rxjs tslib ws zod'.split(' '),
    );
  });

  test.each(ENTRIES)('loading %s opens nothing and starts no timer', async (entry) => {
    const opened = await Promise.all(WAYS.map((how) => node(full, 'opened-by.js', how, entry)));
    expect(opened).toEqual(['[]', '[]']);
  });

  test('that check sees even a timer that would let the process exit', async () => {
    await writeFile(join(full, 'ticking.js'), 'setInterval(() => {}, 1000).unref();');
    expect(await node(full, 'opened-by.js', 'import', './ticking.js')).toBe('["Timeout"]');
  });

  test("an error from either build is an instance of the other's class", async () => {
    expect(JSON.parse(await node(bare, 'both-builds.js'))).toEqual({
      areCopies: true,
      cjsIsEsm: true,
      esmIsCjs: true,
      anyErrorIs: false,
    });
  });

  test.each([
    ['import', 'module', 'await import'],
    ['require', 'commonjs', 'require'],
  ])('entries share their classes under %s', async (_how, type, load) => {
    const program = `const { MockService } = ${load}('actorwire/testing');
      console.log(new MockService().call() instanceof (${load}('actorwire')).Reply);`;
    expect(await node(bare, `--input-type=${type}`, '-e', program)).toBe('true');
  });

  test('source maps lead to sources that are in the package', async () => {
    const program =
      "try { require('actorwire').timeoutLayer(-1) } catch (e) { console.log(e.stack) }";
    const stack = await node(bare, '--enable-source-maps', '-e', program);
    const [, path, line] = /\((.+\.ts):(\d+):\d+\)/.exec(stack)!;
    const source = (await readFile(path!, 'utf8')).split('\n');
    expect(source[Number(line) - 1]).toContain('new ActorwireError');
  });
});

test('every relative link of the packed pages leads to a file in the package', async () => {
  const root = join(bare, 'node_modules/actorwire');
  const pages = (await readdir(root, { recursive: true })).filter((path) => path.endsWith('.md'));
  expect(pages).toEqual(expect.arrayContaining(['README.md', 'docs/hosting.md']));

  const broken = [];
  for (const page of pages) {
    const prose = (await readFile(join(root, page), 'utf8')).replace(/```[^]*?```|`[^`\n]*`/g, '');
    for (const [, link] of prose.matchAll(/(?:\]\(|^\[.+\]: |(?:src|href)=")([^\s)"#]+)/gm)) {
      const target = join(root, dirname(page), link!);
      const isPacked = target.startsWith(root) && existsSync(target);
      if (!URL.canParse(link!) && !isPacked) broken.push(`${page}: ${link}`);
    }
  }
  expect(broken).toEqual([]);
});

describe('the declarations compile with skipLibCheck off', () => {
  async function compile(project: string, name: string, entries: string[], options: object) {
    const program = [
      ...entries.map((entry, index) => `export * as entry${index} from '${entry}';`),
      "import { ActorSystem, Addr, serviceFn } from 'actorwire';",
      'export async function use() { await using system = new ActorSystem(); return system; }',
      '// @ts-expect-error Internal members are stripped.',
      'serviceFn((n: number) => n).call(1).start;',
      '// @ts-expect-error A class that is exported as a type is no value.',
      'new Addr();',
    ].join('\n');
    const files = [`${name}.mts`, `${name}.cts`];
    const compilerOptions = { strict: true, target: 'es2022', types: [], noEmit: true, ...options };
    for (const file of files) await writeFile(join(project, file), program);
    await writeFile(join(project, `${name}.json`), JSON.stringify({ compilerOptions, files }));
    return node(project, join(CHECKOUT, 'node_modules/typescript/bin/tsc'), '-p', `${name}.json`);
  }

  test("for a browser, without Node's types", async () => {
    const entries = ['actorwire', 'actorwire/game', 'actorwire/http', 'actorwire/react'];
    const options = { module: 'preserve', lib: ['es2022', 'dom'] };
    expect(await compile(bare, 'for-browser', entries, options)).toBe('');
  });

  test("for a page that is traced, without Node's types either", async () => {
    const options = { module: 'preserve', lib: ['es2022', 'dom'], listFiles: true };
    const files = await compile(full, 'traced', ['actorwire/otel'], options);
    expect(files).toContain('@opentelemetry/api');
    expect(files).not.toContain('@types/node');
  });

  test('for Node, without the DOM or the types of ws', async () => {
    const options = { module: 'node16', lib: ['es2022'] };
    expect(await compile(full, 'for-node', ENTRIES, options)).toBe('');
  });
});

const apps = new Map<string, Bundle>();

describe.each(Object.entries(BUNDLERS))('%s', (name, bundle) => {
  beforeAll(async () => void apps.set(name, await bundle(full, 'app.js')), SLOW);

  test('bundles the browser build, with no ws and no polyfill', () => {
    const { modules, warnings } = apps.get(name)!;
    const expected =
      /^(app|tour)\.js|node_modules\/(actorwire\/dist\/browser|react|rxjs|tslib|zod)\//;
    const isOwnRuntime = (path: string) => path.includes('rolldown/runtime');
    expect(modules).toContain('node_modules/actorwire/dist/browser/client/client.js');
    expect(modules.filter((path) => !expected.test(path) && !isOwnRuntime(path))).toEqual([]);
    expect(warnings).toEqual([]);
  });

  test('leaves actors, services and the fallback out of a page that only connects', async () => {
    const { modules } = await bundle(bare, 'client-only.js');
    const folders = modules.flatMap((path) => /dist\/browser\/(\w+)\//.exec(path)?.[1] ?? []);
    expect(new Set(folders)).toEqual(new Set(['core', 'channel', 'client', 'vendor']));
    expect(modules.filter((path) => /fallback|http-socket/.test(path))).toEqual([]);
  });
});

const chromium = findChromium('The package in a browser');

describe.skipIf(!chromium)('in Chromium', () => {
  const TOUR = {
    actors: { total: 3, afterSection: 6 },
    services: { calls: 3, late: 'TIMEOUT' },
    channel: { name: 'boiler', at: 7, doubled: '42' },
  };
  let browser: Browser, url: string;

  beforeAll(async () => {
    const server = spawn(process.execPath, ['server.js'], { cwd: bare, stdio: [0, 'pipe', 2] });
    url = String(await once(server.stdout!, 'data')).trim();
    return () => server.kill();
  });
  beforeAll(async () => void (browser = await launchChromium(chromium)));
  afterAll(() => browser.close());

  /** A page with one script and no declared charset. */
  async function openPage(script: string) {
    const site = createServer(({ url }, response) => {
      response.setHeader('content-type', url === '/' ? 'text/html' : 'text/javascript');
      response.end(url === '/' ? '<script src="script.js"></script>' : script);
    });
    onTestFinished(() => void site.close().closeAllConnections());
    const page = await browser.newPage();
    await page.goto(`http://127.0.0.1:${await listen(site)}/`);
    return page;
  }

  test.each(Object.keys(BUNDLERS))(
    "%s's bundle runs actors, services and a client",
    async (name) => {
      const page = await openPage(apps.get(name)!.code);
      expect(await page.evaluate(`runTour('${url}')`)).toEqual(TOUR);
    },
  );

  test('the script build does so on a bare page, with zod in English only', async () => {
    const read = (path: string) => readFile(join(bare, path), 'utf8');
    const page = await openPage(await read(`node_modules/actorwire/${manifest.unpkg}`));
    await page.addScriptTag({ content: (await read('tour.js')).replace(/^export /gm, '') });
    expect(await page.evaluate(`tour(actorwire, actorwire.z, actorwire.rxjs, '${url}')`)).toEqual(
      TOUR,
    );
    expect(await page.evaluate('Object.keys(actorwire.z.locales)')).toEqual(['en']);
    expect(await page.evaluate('actorwire.z.string().safeParse(1).error.message')).toContain(
      'expected string, received number',
    );
  });
});
