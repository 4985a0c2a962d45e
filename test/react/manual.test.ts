import type { Loader, Plugin } from 'esbuild';
import { compile } from 'svelte/compiler';
import { describe, expect, it } from 'vitest';
import { compileScript, parse } from 'vue/compiler-sfc';
import { serve } from '../support/channel.js';
import { findChromium } from '../support/chromium.js';
import { samplesOf } from '../support/samples.js';
import { job, north, plant } from './plant.js';
import { bundle, inChromium, until } from './support.js';

const chromium = findChromium('The samples of docs/frameworks.md');
const blocks = samplesOf('docs/frameworks.md');

/** A sample by the file name in its first line, or by its language. */
function sample(name: string): { contents: string; loader: Loader } {
  const { code } = blocks.find(
    ({ language, file }) => language === name || file?.startsWith(`${name}.`),
  )!;
  if (name === 'svelte') return { contents: compile(code, {}).js.code, loader: 'js' };
  if (name !== 'vue') return { contents: code, loader: 'tsx' };
  const script = compileScript(parse(code).descriptor, { id: 'sample', inlineTemplate: true });
  return { contents: script.content, loader: 'js' };
}

/** Bundles `entry`, whose imports of `./name.js` are samples that connect to `url`. */
function bundleWithSamples(entry: string, url: string) {
  const samples: Plugin = {
    name: 'samples',
    setup(build) {
      build.onResolve({ filter: /^\.\/\w+\.js$/ }, ({ path, importer, namespace }) =>
        namespace === 'sample' || importer.endsWith('<stdin>')
          ? { path: path.slice(2, -3), namespace: 'sample' }
          : undefined,
      );
      build.onLoad({ filter: /./, namespace: 'sample' }, ({ path }) => {
        const { contents, loader } = sample(path);
        const connected = contents.replace('wss://example.com/live', url);
        return { contents: connected, loader, resolveDir: 'test' };
      });
    },
  };
  const stdin = { contents: entry, loader: 'tsx', resolveDir: 'test' } as const;
  return bundle({ stdin, jsx: 'automatic', plugins: [samples] });
}

describe.skipIf(!chromium)('the samples of docs/frameworks.md in Chromium', () => {
  const openPage = inChromium(chromium);

  async function open(entry: string) {
    const answers: (() => void)[] = [];
    const isOpen = { allow: () => true };
    const rights = { mayWatch: true };
    const { server } = await serve(plant, {
      authenticate: () => 'ada',
      identityKey: (user) => user,
      streams: {
        jobs: { allow: () => rights.mayWatch },
        boilers: isOpen,
        pressure: isOpen,
        alarms: isOpen,
      },
      requests: {
        report: ({ site }) => `All is well in the ${site}`,
        async rename({ id, name }, { error }): Promise<void> {
          await new Promise<void>((answer) => answers.push(answer));
          if (name === 'admin') throw error('RESERVED', { word: name });
          server.stream('boilers', north).broadcast({ id, name, celsius: 80 });
        },
      },
    });
    server.stream('boilers', north).broadcast({ id: 'b1', name: 'Ant', celsius: 80 });
    server.stream('boilers', { site: 'south' }).broadcast({ id: 'b2', name: 'Bee', celsius: 60 });
    const script = `const target = document.querySelector('main'); ${entry}`;
    return {
      server,
      answers,
      rights,
      ...(await openPage(await bundleWithSamples(script, server.url))),
    };
  }

  it.each([
    [
      'Vue',
      `import { createApp, h, ref } from 'vue';
       import Sample from './vue.js';
       const site = ref('north');
       const app = createApp(() => h(Sample, { site: site.value }));
       app.mount(target);
       Object.assign(window, { goTo: (next) => void (site.value = next), leave: () => app.unmount() });`,
    ],
    [
      'Svelte',
      `import { mount, unmount } from 'svelte';
       import { SvelteMap } from 'svelte/reactivity';
       import Sample from './svelte.js';
       const props = new SvelteMap([['site', 'north']]);
       const app = mount(Sample, { target, props: { get site() { return props.get('site'); } } });
       Object.assign(window, { goTo: (next) => void props.set('site', next), leave: () => unmount(app) });`,
    ],
  ])('%s follows a stream and its params, and closes its client', async (_name, entry) => {
    const { server, page, problems } = await open(entry);
    const lines = () => page.locator('p').allTextContents();
    await until(lines, ['live', 'Ant: 80 °C']);
    server.stream('boilers', north).broadcast({ id: 'b1', name: 'Ant', celsius: 81 });
    await until(lines, ['live', 'Ant: 81 °C']);
    await page.evaluate('goTo("south")');
    await until(lines, ['live', 'Bee: 60 °C']);
    await page.evaluate('leave()');
    await until(() => server.peers.length, 0);
    expect(problems).toEqual([]);
  });

  it('React shows states, events, a chart and an answer', async () => {
    const { server, page, shows, problems } = await open(`
      import { createRoot } from 'react-dom/client';
      import { Alarms, Chart } from './alarms.js';
      import { Boilers, Gauge } from './boilers.js';
      import { Report } from './report.js';
      const at = { site: 'north', id: 'b1' };
      createRoot(target).render(
        <><Alarms {...at} />;<svg><Chart {...at} /></svg><Boilers {...at} />;<Gauge {...at} />;<Report {...at} /></>,
      );`);
    await shows('0 alarms;1 boilers, live;80 °C;All is well in the north');
    for (const bar of [3, 4]) {
      server.stream('pressure', north).broadcast(bar);
      server.stream('alarms', north).broadcast('Too high');
    }
    await shows('2 alarms;1 boilers, live;80 °C;All is well in the north');
    expect([await page.getAttribute('polyline', 'points'), problems]).toEqual(['0,3 1,4', []]);
  });

  it('TanStack Query holds an answer and a live list, and drops a list that is refused', async () => {
    const { server, rights, page, shows, problems } = await open(`
      import { QueryClient, QueryClientProvider } from '@tanstack/react-query';
      import { StrictMode } from 'react';
      import { createRoot } from 'react-dom/client';
      import { useJobs, useReport } from './cached.js';
      const cache = new QueryClient();
      window.cached = () => cache.getQueryData(['jobs', 'north']);
      const Site = () => useReport('north').data + ': ' + useJobs('north').data?.map((job) => job.title);
      createRoot(target).render(
        <StrictMode><QueryClientProvider client={cache}><Site /></QueryClientProvider></StrictMode>,
      );`);
    server.stream('jobs', north).broadcast([job(1, 'Descale')]);
    await shows('All is well in the north: Descale');
    await page.evaluate('window.first = cached()[0]');
    server.stream('jobs', north).broadcast([job(2, 'Bleed'), job(1, 'Descale')]);
    await shows('All is well in the north: Bleed,Descale');
    expect(await page.evaluate('cached()[1] === first')).toBe(true);
    rights.mayWatch = false;
    await server.recheck('ada');
    await shows('All is well in the north: undefined');
    expect(problems).toEqual([]);
  });

  it('React shows a name before it is saved, without a flicker, and takes back a refused one', async () => {
    const { answers, page, shows, problems } = await open(`
      import { createRoot } from 'react-dom/client';
      import { Name } from './name.js';
      createRoot(target).render(<Name site="north" id="b1" />);
      window.texts = [];
      new MutationObserver(() => texts.push(target.querySelector('h2').textContent))
        .observe(target, { subtree: true, childList: true, characterData: true });`);
    async function rename(name: string) {
      await page.fill('input', name);
      await page.press('input', 'Enter');
      await shows(name);
      await until(() => answers.length, 1);
      answers.pop()!();
      // React empties the form when its action has ended.
      await until(() => page.inputValue('input'), '');
    }
    await shows('Ant');
    await rename('Bee');
    await rename('admin');
    await shows('Beeadmin is reserved.');
    const texts = await page.evaluate<string[]>('texts');
    const names = texts.filter((text, i) => text && text !== texts[i - 1]);
    expect([names, problems]).toEqual([['Ant', 'Bee', 'admin', 'Bee'], []]);
  });
});
