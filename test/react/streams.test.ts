import { filter, firstValueFrom, Subject } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { proxyTo, serve, upTo } from '../support/channel.js';
import { findChromium } from '../support/chromium.js';
import { garage } from './contract.js';
import type { Scene } from './garage-page.js';
import { aliasOfReact, pagesOf, until } from './support.js';

const chromium = findChromium('The React suite');

async function serveGarage() {
  const denied = new Set<string>();
  const guard = { allow: ({ tenant }: { tenant: string }) => !denied.has(tenant) };
  const reports = new Subject<string>();
  const renames: { name: string; finish: () => void; signal: AbortSignal }[] = [];
  const tokens: unknown[] = [];
  const { server } = await serve(garage, {
    authenticate: ({ token }) => (tokens.push(token), 'ada'),
    identityKey: (user) => user,
    allowTopic: (topic) => !denied.has(topic),
    replay: { maxMessages: 20_000 },
    streams: {
      cars: guard,
      queue: guard,
      motto: guard,
      visitors: guard,
      level: guard,
      alarms: guard,
      speed: guard,
      visits: { ...guard, source: ({ tenant }) => tenant },
    },
    requests: {
      report: ({ tenant }) => (tenant === 'live' ? reports : `of ${tenant}`),
      search: ({ tenant }) => tenant,
      page: ({ limit }) => limit,
      add(id): string {
        server.stream('cars', tenant).broadcast({ id, name: id });
        return id;
      },
      async rename({ name }, { error, signal }) {
        if (name === 'admin') throw error('RESERVED', { word: name });
        await new Promise<void>((finish) => renames.push({ name, finish, signal }));
        return name;
      },
    },
  });
  const tenant = { tenant: 'a' };
  return {
    server,
    tokens,
    denied,
    reports,
    renames,
    cars: server.stream('cars', tenant),
    alarms: server.stream('alarms', tenant),
    speed: server.stream('speed', tenant),
  };
}

describe.skipIf(!chromium).each([19, 18])('React %i in StrictMode', (version) => {
  const openPage = pagesOf(chromium, 'test/react/garage-page.tsx', aliasOfReact(version));

  async function open() {
    const [served, opened] = await Promise.all([serveGarage(), openPage()]);
    const { page } = opened;
    const proxy = await proxyTo(served.server.url);
    let scene: Scene = { url: proxy.url, tenant: 'a', panels: [] };
    let received = '';
    page.on('websocket', (socket) =>
      socket.on('framereceived', ({ payload }) => (received += payload)),
    );
    return {
      ...served,
      ...opened,
      proxy,
      render: (change: Partial<Scene>, force = false) =>
        page.evaluate(([s, f]) => window.garage.render(s, f), [
          (scene = { ...scene, ...change }),
          force,
        ] as const),
      receives: (text: string) => until(() => received.includes(text), true),
      heard: () => page.evaluate(() => window.garage.heard),
      takeCommits: () => page.evaluate(() => window.garage.commits.splice(0)),
    };
  }

  it('is the version that the page runs', async () => {
    const { page } = await openPage();
    expect(await page.evaluate(() => parseInt(window.garage.version))).toBe(version);
  });

  describe('states', () => {
    it('are shown whole, by key and alone, with the status of their stream', async () => {
      const { server, cars, proxy, render, shows, problems } = await open();
      cars.broadcast({ id: '1', name: 'Ant' });
      cars.broadcast({ id: '2', name: 'Bee' });
      server.stream('level', { tenant: 'a' }).broadcast(7);
      expect(await render({ panels: ['cars', 'car 2', 'level'] })).toBe('loading;'.repeat(3));
      await shows('live Ant,Bee;live Bee;live 7;');
      proxy.goOffline();
      await shows('stale Ant,Bee;stale Bee;stale 7;');
      cars.retire('2');
      proxy.goOnline();
      await shows('live Ant;live;live 7;');
      expect(problems.filter((text) => !text.includes('WebSocket'))).toEqual([]);
    });

    it('of the params before are never shown, and their stream is left', async () => {
      const { server, cars, render, shows, traffic } = await open();
      cars.broadcast({ id: '1', name: 'Ant' });
      server.stream('cars', { tenant: 'b' }).broadcast({ id: '1', name: 'Bee' });
      await render({ panels: ['cars', 'car 1'] });
      await shows('live Ant;live Ant;');
      const before = await traffic();
      expect(await render({ tenant: 'b' })).toBe('loading;loading;');
      await shows('live Bee;live Bee;');
      await until(traffic, [...before, 'subscribe', 'unsubscribe']);
    });

    it('render a component only for its own key', async () => {
      const { cars, render, shows, takeCommits } = await open();
      await render({ panels: ['car 1', 'car 2'] });
      await shows('live;live;');
      await takeCommits();
      cars.broadcast({ id: '3', name: 'Cat' });
      cars.broadcast({ id: '2', name: 'Bee' });
      await shows('live;live Bee;');
      expect(await takeCommits()).toEqual(['live Bee']);
    });

    it('show a denial, and ask again only on retry', async () => {
      const { server, cars, denied, page, render, shows, traffic, problems } = await open();
      cars.broadcast({ id: '1', name: 'Ant' });
      await render({ panels: ['car 1'] });
      await shows('live Ant;');
      denied.add('a');
      await server.recheck('ada');
      await shows('failed UNAUTHORIZED;');
      const before = await traffic();
      expect(await render({ panels: ['car 1', 'cars'] }, true)).toBe(
        'failed UNAUTHORIZED;'.repeat(2),
      );
      expect(await traffic()).toEqual(before);

      denied.clear();
      await page.evaluate(() => window.garage.retry());
      await shows('live Ant;live Ant;');
      cars.broadcast({ id: '1', name: 'Bee' });
      await shows('live Bee;live Bee;');
      expect(problems).toEqual([]);
    });

    it('follow a topic again that another hook has retried', async () => {
      const { server, denied, page, render, shows } = await open();
      denied.add('a');
      await render({ panels: ['topic 1', 'wholeTopic'] });
      await shows('?;failed UNAUTHORIZED 0;');
      denied.clear();
      await page.evaluate(() => window.garage.retry());
      await shows('?;live 0;');
      server.broadcast({ id: '1', name: 'Ant' }, { topic: 'a' });
      await shows('Ant;live 1;');
    });

    it('show why the whole client was refused', async () => {
      const { server, render, shows } = await open();
      await render({ panels: ['cars'] });
      await shows('live;');
      await server.revoke('ada');
      await render({ panels: ['cars', 'level'] });
      await shows('failed UNAUTHORIZED;'.repeat(2));
    });

    it('still show that refusal in a later render', async () => {
      const { server, page, render, shows } = await open();
      await render({ panels: ['client', 'cars'] });
      await shows('open;live;');
      await server.revoke('ada');
      await until(() => page.textContent('main'), expect.stringContaining('closed;'));
      expect(await render({}, true)).toBe('closed;failed UNAUTHORIZED;');
    });

    it('of a mock are followed, even if it is new in each render', async () => {
      const { page, render, shows, problems } = await open();
      await render({ panels: ['mock'] });
      await shows('open 1;');
      await page.evaluate(() => {
        window.garage.mock.value.next(2);
        window.garage.mock.state.next('closed');
      });
      await shows('closed 2;');
      expect(problems).toEqual([]);
    });
  });

  describe('events', () => {
    it("go to the listener of their own params, and one that throws costs no other's", async () => {
      const { alarms, page, render, shows, receives, heard, problems } = await open();
      await render({ panels: ['events'] });
      await shows('live;');
      await page.evaluate(() => window.garage.holdFrames());
      [1, -1, 777].forEach((n) => alarms.broadcast(n));
      await receives('777');
      await render({ tenant: 'b' });
      await until(heard, ['a1', 'a777']);
      expect(problems).toEqual([expect.stringContaining('The listener of useEvents threw')]);
    });

    it('fill a chart from the history, also one that mounts later', async () => {
      const { speed, render, shows, traffic } = await open();
      upTo(8).forEach((n) => speed.broadcast(n));
      await render({ panels: ['events speed'] });
      await shows('live 7;');
      const before = await traffic();
      expect(await render({ panels: ['events speed', 'chart 2', 'chart 5'] })).toBe(
        'live 7;live 6,7;live 3,4,5,6,7;',
      );
      expect(await render({ panels: ['chart 7'], page: 2 })).toBe('live 3,4,5,6,7;');
      upTo(30, 8).forEach((n) => speed.broadcast(n));
      await shows(`live ${upTo(7, 31)};`);
      expect(await traffic()).toEqual(before);
    });

    it('are not in a chart twice after their stream was left', async () => {
      const { speed, render, shows, traffic } = await open();
      speed.broadcast(1);
      await render({ panels: ['client', 'chart 5'] });
      await shows('open;live 1;');
      await render({ panels: ['client'] });
      await until(traffic, expect.arrayContaining(['unsubscribe']));
      await render({ panels: ['client', 'chart 5'] });
      await shows('open;live 1;');
    });

    it('that were missed are told as a gap', async () => {
      const { server, speed, proxy, render, shows } = await open();
      await render({ panels: ['events speed', 'chart 2'] });
      await shows('live;live;');
      proxy.goOffline();
      await until(() => server.peers.length, 0);
      upTo(20_010).forEach((n) => speed.broadcast(n));
      proxy.goOnline();
      await shows('live expired 20009;live expired 20008,20009;');
    });
  });

  describe('a request', () => {
    const rename = (name: string) => window.garage.rename!(name).then(({ status }) => status);

    it('with an input is sent once for each, and is cancelled by the next', async () => {
      const { reports, render, shows, traffic } = await open();
      expect(await render({ panels: ['report'], tenant: 'live' })).toBe('loading;');
      await until(() => reports.observed, true);
      reports.next('so far');
      await shows('loading so far;');
      expect(await render({ tenant: 'b' })).toBe('loading;');
      await shows('done of b;');
      await until(() => reports.observed, false);
      expect((await traffic()).sort()).toEqual(['cancel', 'hello', 'request', 'request']);
    });

    it('with an input is also cancelled when send has refreshed it', async () => {
      const { reports, page, render, shows } = await open();
      await render({ panels: ['client', 'report'], tenant: 'live' });
      await shows('open;loading;');
      await until(() => reports.observed, true);
      await page.evaluate(
        'codes = [1, 2].map(() => garage.refresh().then((r) => r.error.code)); 0',
      );
      expect(await page.evaluate('codes[0]')).toBe('CLOSED');
      expect(await render({}, true)).toBe('open;loading;');
      await render({ panels: ['client'] });
      expect(await page.evaluate('codes[1]')).toBe('CLOSED');
      await until(() => reports.observed, false);
    });

    it('gives a typed error, and the result of the latest send', async () => {
      const { renames, page, render, shows, problems } = await open();
      await render({ panels: ['client', 'rename'] });
      await shows('open;idle;');
      expect(await page.evaluate(rename, 'admin')).toBe('failed');
      await shows('open;failed admin;');

      const [older, newer] = [page.evaluate(rename, 'Old'), page.evaluate(rename, 'New')];
      await until(() => renames.map(({ name }) => name), ['Old', 'New']);
      await shows('open;loading;');
      renames[1]!.finish();
      await newer;
      renames[0]!.finish();
      expect([await older, await render({}, true)]).toEqual(['done', 'open;done New;']);
      expect(problems).toEqual([]);
    });

    it('that was sent by hand outlives its component', async () => {
      const { renames, page, render, shows } = await open();
      await render({ panels: ['client', 'rename'] });
      await shows('open;idle;');
      const status = page.evaluate(rename, 'Ant');
      await until(() => renames.length, 1);
      await render({ panels: ['client', 'report'] });
      await shows('open;done of a;');
      expect(renames[0]!.signal.aborted).toBe(false);
      renames[0]!.finish();
      expect(await status).toBe('done');
    });
  });

  describe("a user's own action needs no frame", () => {
    it('to disable a button before the second click, and to enable it at the answer', async () => {
      const { renames, page, render, shows, traffic } = await open();
      await render({ panels: ['client', 'order'] });
      await shows('open;idle;');
      const { x, y } = (await page.locator('button').boundingBox())!;
      await page.evaluate(() => window.garage.holdFrames());
      await page.mouse.dblclick(x + 5, y + 5);
      await until(() => renames.length > 0, true);
      renames[0]!.finish();
      await shows('open;done;');
      expect(await traffic()).toEqual(['hello', 'request']);
    });

    it('to show the states that came ahead of its answer', async () => {
      const { page, render, shows, heard } = await open();
      await render({ panels: ['cars', 'editor'] });
      await shows('live;;');
      await page.evaluate(() => window.garage.holdFrames());
      await page.evaluate(() => window.garage.add!('Ant', true));
      await shows('live Ant;Ant;');
      await page.evaluate(() => window.garage.add!('Bee', false));
      await shows('live Ant,Bee;Bee;');
      expect(await heard()).toEqual([]);
    });

    it('to show that a stream is asked for again', async () => {
      const { denied, proxy, page, render, shows } = await open();
      denied.add('a');
      await render({ panels: ['cars'] });
      await shows('failed UNAUTHORIZED;');
      await page.evaluate(() => window.garage.holdFrames());
      proxy.swallow();
      await page.evaluate(() => window.garage.retry());
      await shows('loading;');
      proxy.cut();
    });
  });

  describe('a hook asks again', () => {
    it('for other params or input, and not for a default that is computed anew', async () => {
      const { render, shows, traffic } = await open();
      await render({ panels: ['client'] });
      await shows('open;');
      await render({ panels: ['client', 'visits', 'search'] });
      await shows('open;live a;a;');
      expect(await render({}, true)).toBe('open;live a;a;');
      expect(await traffic()).toEqual(['hello', 'subscribe', 'request']);
      await render({ tenant: 'b' });
      await shows('open;live b;b;');
    });

    it('only when its payload changes', async () => {
      const { render, shows, traffic } = await open();
      await render({ panels: ['page'], arg: '{}' });
      await shows('10;');
      for (const arg of ['{"limit":10}', '{"unknown":1}'])
        expect(await render({ arg })).toBe('10;');
      await render({ arg: '{"limit":"many"}' });
      await shows('INVALID;');
      await render({ arg: '{"limit":20}' });
      await shows('20;');
      expect(await traffic()).toEqual(['hello', 'request', 'request']);
    });
  });

  it.each([
    ['beside another', ['session b', 'session']],
    ['alone', ['session b']],
  ])('a component that is suspended %s keeps no old token in use', async (_name, panels) => {
    const { tokens, proxy, render, shows } = await open();
    await render({ panels });
    await shows('open;'.repeat(panels.length));
    await render({ tenant: 'b' });
    proxy.cut();
    await until(() => tokens, ['a', 'b']);
  });

  describe('every hook', () => {
    const panels = ['cars', 'car 1', 'topic 1', 'events', 'chart 2', 'report'];
    const empty = 'live;live;?;live;live;done of a;';
    const after = (n: number) =>
      `live car${n};live car${n};car${n};live ${n};live ${n - 1},${n};done of a;`;

    function publish(opened: Awaited<ReturnType<typeof open>>, n: number) {
      const car = { id: '1', name: `car${n}` };
      opened.cars.broadcast(car);
      opened.alarms.broadcast(n);
      opened.speed.broadcast(n);
      opened.server.broadcast(car, { topic: 'a' });
    }

    it('subscribes to nothing in a render that never commits', async () => {
      const { render, shows, traffic, heard } = await open();
      await render({ panels: ['client'] });
      await shows('open;');
      await render({ panels: ['client', 'neverCommits', 'report'] });
      await shows('open;done of a;');
      expect(await heard()).toContain('rendered');
      expect(await traffic()).toEqual(['hello', 'request']);
    });

    it('loses no event and causes no traffic by rendering again', async () => {
      const opened = await open();
      const { render, shows, traffic, heard, problems } = opened;
      await render({ panels });
      await shows(empty);
      const before = await traffic();
      for (const n of upTo(10)) {
        publish(opened, n);
        await render({}, true);
      }
      await shows(after(9));
      expect(await heard()).toEqual(upTo(10).map((n) => `a${n}`));
      expect([await traffic(), problems]).toEqual([before, []]);
      expect(before.filter((type) => type !== 'subscribe')).toEqual(['hello', 'request']);
    });

    it('renders once for all that came since the last frame', async () => {
      const opened = await open();
      const { page, render, shows, receives, takeCommits } = opened;
      await render({ panels });
      await shows(empty);
      await page.evaluate(() => window.garage.holdFrames());
      await takeCommits();
      for (const n of upTo(5)) {
        publish(opened, n);
        await receives(`car${n}`);
      }
      opened.server.broadcast({ id: 'end', name: 'the end' });
      await receives('the end');
      expect(await takeCommits()).toEqual([]);
      await page.evaluate(() => window.garage.drawFrame());
      await shows(after(4));
      expect(await takeCommits()).toHaveLength(5);
    });

    it('goes on in a tab that draws no frames', async () => {
      const { cars, page, render, shows } = await open();
      await page.evaluate('requestAnimationFrame = () => 0; 0');
      cars.broadcast({ id: '1', name: 'Ant' });
      await render({ panels: ['cars'] });
      await shows('live Ant;');
    });

    // React 18 has no Activity.
    if (version < 19) return;
    describe('in an Activity', () => {
      it('loses no event and causes no traffic while hidden, and lets go on unmounting', async () => {
        const opened = await open();
        const { server, render, shows, receives, traffic, heard, sockets, problems } = opened;
        await render({ panels });
        await shows(empty);
        const before = await traffic();
        await render({ isHidden: true });
        for (const n of upTo(3)) {
          publish(opened, n);
          await receives(`car${n}`);
        }
        expect(await heard()).toEqual([]);
        await render({ isHidden: false });
        await shows(after(2));
        expect(await heard()).toEqual(['a0', 'a1', 'a2']);
        expect([await traffic(), await sockets(), problems]).toEqual([before, 1, []]);

        await render({ isHidden: true });
        await render({ panels: ['+client'] });
        const left = async () => (await traffic()).filter((type) => type === 'unsubscribe').length;
        await until(left, 4);
        await render({ panels: [] });
        await until(() => server.peers.length, 0);
      });

      it('keeps its stream when its key or count changes while it is hidden', async () => {
        const { cars, speed, page, render, shows, receives, traffic, problems } = await open();
        await render({ panels: ['car', 'chart'], arg: '1' });
        await shows('live;live;');
        const before = await traffic();
        await render({ isHidden: true });
        // React renders what is hidden later. The new panel's node shows that it has.
        await render({ panels: ['car', 'chart', 'client'], arg: '7' });
        await until(() => page.evaluate('document.querySelector("main").childNodes.length'), 3);
        upTo(12).forEach((n) => speed.broadcast(n));
        cars.broadcast({ id: '7', name: 'Gnu' });
        await receives('Gnu');
        await render({ isHidden: false });
        await shows(`live Gnu;live ${upTo(7, 5)};open;`);
        expect([await traffic(), problems]).toEqual([before, []]);
      });

      it('keeps the events of params that it got while it was hidden', async () => {
        const { server, render, shows, receives, heard } = await open();
        await render({ panels: ['events'] });
        await shows('live;');
        await render({ isHidden: true });
        await render({ tenant: 'b' });
        const alarms = server.stream('alarms', { tenant: 'b' });
        await firstValueFrom(alarms.presence().pipe(filter(({ length }) => length > 0)));
        alarms.broadcast(777);
        await receives('777');
        await render({ isHidden: false });
        await until(heard, ['b777']);
      });

      it('keeps the last 10,000 events, and tells of a gap', async () => {
        const { speed, page, render, shows, heard } = await open();
        await render({ panels: ['events speed', '+chart 1'] });
        await shows('live;live;');
        await render({ isHidden: true });
        upTo(10_002).forEach((n) => speed.broadcast(n));
        await until(() => page.textContent('main'), expect.stringContaining('10001'));
        await render({ isHidden: false });
        await shows('live expired 10001;live 10001;');
        expect(await heard()).toEqual(upTo(10_000, 2).map((n) => `a${n}`));
      });

      it('has no closed client when it is first shown', async () => {
        const { page, render, shows, heard, sockets } = await open();
        await render({ panels: ['+cars'] });
        await shows('live;');
        await render({ panels: ['+cars', 'client'], isHidden: true });
        await until(() => page.evaluate('document.querySelector("main").childNodes.length'), 2);
        await render({ panels: ['client'] });
        await render({ isHidden: false });
        await shows('open;');
        expect([[...new Set(await heard())], await sockets()]).toEqual([['open'], 1]);
      });
    });
  });
});
