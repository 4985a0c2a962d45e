import fc from 'fast-check';
import { expect, it } from 'vitest';
import { SendWindow } from '../../../src/server/connection/send-window.js';

const MESSAGE = 100;
const TICK = 10;

/** Sends all that the window allows over a link of some speed, for 20 seconds. */
function saturate(bytesPerSecond: number, latency: number, clients: number, adapts: boolean) {
  const window = new SendWindow(0);
  if (adapts) window.startAdapting();
  const pongs: { n: number; at: number }[] = [];
  let [linkFreeAt, longestQueue, sent, acknowledged, mostInFlight] = [0, 0, 0, 0, 0];
  const probe = (now: number) => {
    const n = window.probe(now, clients);
    if (n !== undefined) pongs.push({ n, at: Math.max(linkFreeAt, now) + 2 * latency });
  };
  probe(0);
  for (let now = 0; now < 20_000; now += TICK) {
    while (pongs[0] && pongs[0].at <= now)
      window.acknowledge((acknowledged = pongs.shift()!.n), now);
    for (; window.room > 0; sent += MESSAGE) {
      window.add(MESSAGE);
      linkFreeAt = Math.max(linkFreeAt, now) + (MESSAGE / bytesPerSecond) * 1000;
    }
    probe(now);
    mostInFlight = Math.max(mostInFlight, sent - acknowledged);
    if (now > 5000) longestQueue = Math.max(longestQueue, linkFreeAt - now);
  }
  return { longestQueue, use: acknowledged / (bytesPerSecond * 20), mostInFlight };
}

const link = [
  fc.integer({ min: 10, max: 21 }).map((power) => 2 ** power),
  fc.integer({ min: 0, max: 150 }),
  fc.constantFrom(1, 1000),
] as const;

it('for states, keeps the queue in the link under a second, and still uses the link', () => {
  const property = fc.property(...link, (speed, latency, clients) => {
    const { longestQueue, use } = saturate(speed, latency, clients, true);
    expect(longestQueue).toBeLessThan(1000);
    expect(use).toBeGreaterThan(0.4);
  });
  fc.assert(property, { seed: 14, numRuns: 60 });
});

it('for events, keeps a mebibyte in flight at most', () => {
  const property = fc.property(...link, (speed, latency, clients) => {
    expect(saturate(speed, latency, clients, false).mostInFlight).toBeLessThan(2 ** 20 + MESSAGE);
  });
  fc.assert(property, { seed: 14, numRuns: 20 });
});

it('gives no room for a pong that claims more than was sent', () => {
  const window = new SendWindow(0);
  window.add(2 ** 20);
  window.acknowledge(2 ** 50, 1);
  expect(window.room).toBe(0);
});

it('closes while a ping is overdue, and says how long that has waited', () => {
  const window = new SendWindow(0);
  window.startAdapting();
  window.acknowledge(window.probe(0, 1)!, 10);
  window.add(100);
  const n = window.probe(100, 1)!;
  window.probe(300, 1);
  expect([window.room, window.lag(300)]).toEqual([0, 200]);
  window.acknowledge(n, 301);
  expect([window.room > 0, window.lag(301)]).toEqual([true, 0]);
});

it('opens again on a quick link whose latency has risen', () => {
  const window = new SendWindow(0);
  window.startAdapting();
  window.acknowledge(window.probe(0, 1)!, 1);
  for (let now = 1000; now < 30_000; now += 1000) {
    const empty = window.wantsEmptyProbe ? window.probe(now, 1) : undefined;
    window.add(window.room);
    for (const n of [empty, window.probe(now, 1)]) if (n) window.acknowledge(n, now + 900);
  }
  expect(window.room).toBeGreaterThan(8192);
});
