import { Subject } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { eventually, watch } from '../redis/support.js';
import { bareSocket, codes, numbers, proxyTo, record, until, upTo } from '../support/channel.js';
import { describeWithEachRelease, today, type Version } from '../support/release.js';
import { backoff, closing, eventsOf, joinEvents, joinStates, Rich, statesOf } from './support.js';

const rich = {
  at: new Date(5),
  big: 2n ** 70n,
  tags: new Set(['a']),
  seen: new Map([[1, new Date(7)]]),
  gaps: [1, undefined],
  length: 'four',
};

async function serveEvents(version: Version, options: { replay?: { maxMessages: number } } = {}) {
  const counts = new Subject<number>();
  const inputs: unknown[] = [];
  const server = await version.StatusWs.listen(eventsOf(version), {
    port: 0,
    allowTopic: (topic) => topic !== 'secret',
    requests: {
      double(n) {
        if (n < 0) throw new version.ActorwireError('NEGATIVE', 'Not below zero.');
        return n * 2;
      },
      count: () => counts,
      rich: (input) => (inputs.push(input), rich),
    },
    ...options,
  });
  const commands: number[] = [];
  server.received$.subscribe(({ message }) => commands.push(message.n));
  return { server: closing(server), errors: record(server.errors$), commands, counts, inputs };
}

const serveStates = async (version: Version) =>
  closing(await version.StatusWs.listen(statesOf(version), { port: 0 }));

describeWithEachRelease('the wire protocol beside the release', (release) => {
  describe.each([
    { pair: "a released client and today's server", near: release, far: today },
    { pair: "today's client and a released server", near: today, far: release },
  ])('$pair', ({ near, far }) => {
    it('are two versions', () => {
      expect(near.connect).not.toBe(far.connect);
    });

    it('carry broadcasts and direct sends in one order, and commands back', async () => {
      const { server, errors, commands } = await serveEvents(far);
      const tab = await joinEvents(near, server.url);
      for (const n of upTo(600)) {
        if (n % 7) server.broadcast({ n });
        else server.peers[0]!.send({ n });
      }
      await Promise.all(upTo(50).map((n) => tab.client.send({ n })));
      await expect.poll(() => numbers(tab.messages), eventually).toEqual(upTo(600));
      await expect.poll(() => commands, eventually).toEqual(upTo(50));
      expect([...errors, ...tab.errors, ...tab.gaps]).toEqual([]);
    });

    it('answer, refuse, stream and cancel requests', async () => {
      const { server, counts } = await serveEvents(far);
      const { client } = await joinEvents(near, server.url);
      expect(await client.request('double', 21)).toBe(42);
      await expect(client.request('double', -1)).rejects.toMatchObject({
        code: 'NEGATIVE',
        message: 'Not below zero.',
      });
      const values: number[] = [];
      const subscription = client.request('count').subscribe((n) => values.push(n));
      await until(() => counts.observed);
      upTo(1200).forEach((n) => counts.next(n));
      await expect.poll(() => values, eventually).toEqual(upTo(1200));
      subscription.unsubscribe();
      await until(() => !counts.observed);
    });

    it('agree on the JSON form of dates, bigints, sets, maps, defaults and transforms', async () => {
      const { server, inputs } = await serveEvents(far);
      const { client } = await joinEvents(near, server.url);
      expect(await client.request('rich', rich)).toEqual(Rich.parse(rich));
      expect(inputs).toEqual([Rich.parse(rich)]);
    });

    it('join, leave and deny topics', async () => {
      const { server } = await serveEvents(far);
      const { client, messages } = await joinEvents(near, server.url);
      const members = record(server.presence('news'));
      const news: number[] = [];
      const subscription = client.topic('news').subscribe(({ n }) => news.push(n));
      await until(() => members.at(-1)?.length === 1);
      server.broadcast({ n: 1 }, { topic: 'news' });
      server.broadcast({ n: 2 }, { topic: 'sport' });
      server.broadcast({ n: 3 });
      await until(() => messages.length);
      expect([news, numbers(messages)]).toEqual([[1], [3]]);
      subscription.unsubscribe();
      await until(() => members.at(-1)?.length === 0);
      const denial = await new Promise((error) => client.topic('secret').subscribe({ error }));
      expect(denial).toMatchObject({ code: 'UNAUTHORIZED' });
    });

    it('resume events, topics, commands and replies after a cut, each once', async () => {
      const { server, commands, counts } = await serveEvents(far);
      const proxy = await proxyTo(server.url);
      const { client, messages, gaps } = await joinEvents(near, proxy.url);
      const members = record(server.presence('news'));
      const news = record(client.topic('news'));
      const values: number[] = [];
      client.request('count').subscribe({ next: (n) => values.push(n), error() {} });
      await until(() => counts.observed && members.at(-1)?.length);
      const publish = (n: number) => {
        server.broadcast({ n });
        server.broadcast({ n }, { topic: 'news' });
        counts.next(n);
        return client.send({ n });
      };

      await publish(0);
      proxy.swallow('down');
      const unacknowledged = publish(1);
      await until(() => commands.length === 2);
      proxy.goOffline();
      await until(() => client.state === 'reconnecting');
      const unsent = publish(2);
      proxy.goOnline();
      await Promise.all([unacknowledged, unsent]);
      await publish(3);

      const all = () => [numbers(messages), numbers(news), values, commands];
      await expect.poll(all, eventually).toEqual(Array(4).fill(upTo(4)));
      expect(gaps).toEqual([]);
    });

    it('report a gap for what has left the log, and for a restart', async () => {
      const { server } = await serveEvents(far, { replay: { maxMessages: 2 } });
      const proxy = await proxyTo(server.url);
      const { client, messages, gaps } = await joinEvents(near, proxy.url);
      proxy.goOffline();
      await until(() => server.peers.length === 0 && client.state === 'reconnecting');
      upTo(5).forEach((n) => server.broadcast({ n }));
      proxy.goOnline();
      await expect.poll(() => numbers(messages), eventually).toEqual([3, 4]);
      proxy.retarget((await serveEvents(far)).server.url);
      proxy.cut();
      const reasons = () => gaps.map(({ reason }) => reason);
      await expect.poll(reasons, eventually).toEqual(['expired', 'restart']);
    });

    it.each([undefined, 'plant'])('keep the states of topic %s across a cut', async (topic) => {
      const server = await serveStates(far);
      const set = (name: string, n: number) => server.broadcast({ name, n }, { topic });
      ['a', 'b', 'c'].forEach(set);
      const proxy = await proxyTo(server.url);
      const { client } = await joinStates(near, proxy.url);
      const { now } = watch(topic ? client.topic(topic) : client);
      await expect.poll(now, eventually).toEqual({ a: 0, b: 1, c: 2 });
      set('a', 3);
      server.retire('b', { topic });
      await expect.poll(now, eventually).toEqual({ a: 3, c: 2 });
      proxy.goOffline();
      set('d', 4);
      server.retire('c', { topic });
      proxy.goOnline();
      await expect.poll(now, eventually).toEqual({ a: 3, d: 4 });

      const restarted = await serveStates(far);
      restarted.broadcast({ name: 'e', n: 5 }, { topic });
      proxy.retarget(restarted.url);
      proxy.cut();
      await expect.poll(now, eventually).toEqual({ e: 5 });
    });

    it('admit a good token, deny a bad one, and dismiss a peer for good', async () => {
      const server = await far.StatusWs.listen(statesOf(far), {
        port: 0,
        authenticate: ({ token }) => token === 'good' && { user: 'ada' },
      });
      record(closing(server).errors$);
      const [good, bad] = ['good', 'bad'].map((token) => {
        const client = near.connect(server.url, statesOf(near), { backoff, token: () => token });
        return { client: closing(client), errors: record(client.errors$) };
      });
      await until(() => good!.client.state === 'open' && bad!.client.state === 'closed');
      expect(codes(bad!.errors)).toEqual(['UNAUTHORIZED']);
      expect(server.peers.map(({ identity }) => identity)).toEqual([{ user: 'ada' }]);
      server.peers[0]!.close('Go home.');
      await until(() => good!.client.state === 'closed');
      expect(good!.client.closeReason?.message).toContain('Go home.');
    });

    it('speak the plain dialect, as a bare socket does', async () => {
      const { server, commands } = await serveEvents(far);
      const { client, messages } = await joinEvents(near, server.url, { protocol: 'plain' });
      const bare = await bareSocket(server.url);
      await until(() => server.peers.length === 2);
      server.broadcast({ n: 1 });
      await client.send({ n: 2 });
      bare.socket.send('{"n":3}');
      await expect
        .poll(() => [numbers(messages), bare.texts, commands.toSorted()], eventually)
        .toEqual([[1], ['{"n":1}'], [2, 3]]);
    });
  });
});
