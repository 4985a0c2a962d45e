import { expect, it } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import {
  events,
  join,
  nextTurn,
  numbers,
  proxyTo,
  record,
  serve,
  until,
  upTo,
} from '../support/channel.js';
import { seededRandom } from '../support/seeded-random.js';

const COUNT = 10_000;
const STEP = 40;
const channel = defineChannel({
  ...events,
  requests: { run: { input: z.int(), output: z.int() } },
});

it.each([1, 2])(
  '10,000 events and commands each arrive once and in order through broken links (seed %i)',
  { timeout: 120_000 },
  async (seed) => {
    const random = seededRandom(seed);
    const ran: number[] = [];
    const { server } = await serve(channel, { requests: { run: async (n) => ran.push(n) && n } });
    const received = record(server.received$);
    const proxy = await proxyTo(server.url);
    const { client, messages, gaps } = await join(proxy.url, channel, {
      backoff: { initial: 1, max: 4, random },
    });
    client.topic('news').subscribe((message) => messages.push(message));
    await client.send({ n: -1 });
    const peer = server.peers[0]!;
    const sends = [];
    const answers = [];
    const turns = async () => {
      for (let left = Math.floor(random() * 4); left > 0; left--) await nextTurn();
    };
    const ways = ['up', 'down', 'both'] as const;
    let cutsOfOpenLinks = 0;

    for (let n = 0; n < COUNT;) {
      // Mostly wait for the link, but sometimes strike in the middle of a handshake.
      if (random() < 0.85) await until(() => client.state === 'open');
      const way = ways[Math.floor(random() * 3)];
      const before = random();
      if (before < 0.25) proxy.stall(way);
      else if (before < 0.5) proxy.swallow(way);

      answers.push(client.request('run', n).then());
      for (const end = n + STEP; n < end; n++) {
        const route = random();
        if (route < 0.2) peer.send({ n });
        else server.broadcast({ n }, route < 0.4 ? { topic: 'news' } : {});
        sends.push(client.send({ n }));
        if (random() < 0.1) await turns();
      }
      await turns();

      if (before < 0.1) {
        proxy.release();
        continue;
      }
      const wasOpen = client.state === 'open';
      if (random() < 0.5) proxy.cut();
      else proxy.halfOpen();
      if (!wasOpen) continue;
      cutsOfOpenLinks++;
      const connections = proxy.connections;
      await until(() => proxy.connections > connections);
    }

    await Promise.all(sends);
    await until(() => messages.length >= COUNT);
    expect(cutsOfOpenLinks).toBeGreaterThanOrEqual(100);
    expect(gaps).toEqual([]);
    expect(numbers(messages)).toEqual(upTo(COUNT));
    expect(received.map(({ message }) => message.n)).toEqual(upTo(COUNT + 1, -1));
    const asked = upTo(COUNT / STEP).map((step) => step * STEP);
    expect(await Promise.all(answers)).toEqual(asked);
    expect(ran).toEqual(asked);
  },
);
