import type { ServerStats } from 'actorwire/node';
import { observeServer } from 'actorwire/otel';
import { expect, test, vi } from 'vitest';
import { noRefusals } from '../../src/server/stats.js';
import { events, join, serve } from '../support/channel.js';
import { testTelemetry } from './support.js';

const STATS: ServerStats = {
  connected: 3,
  away: 1,
  peers: [
    ...[10_000, 0, 2000].map((lag) => ({
      id: 'secret',
      transport: 'websocket' as const,
      isConnected: true,
      lag,
    })),
    { id: 'secret', transport: 'websocket' as const, isConnected: false, lag: 30_000 },
  ],
  skipped: 4,
  replayed: 5,
  gaps: 6,
  queues: {
    commands: 7,
    requests: 8,
    replyBytes: 9,
    replayMessages: 10,
    replayBytes: 11,
    historyBytes: 12,
    keys: 13,
    stateBytes: 900,
    sources: 14,
  },
  refusals: { ...noRefusals(), origin: 15 },
  watchers: { alarms: 16 },
  queries: {
    orders: {
      active: 1,
      runs: 18,
      failures: 19,
      time: 20_000,
      lastCause: 'change',
      lastError: 'secret',
    },
  },
  backplane: { kind: 'redis', isUp: true, queued: 17 },
};

function setUp() {
  const { meterProvider, metrics } = testTelemetry();
  /** Each figure under its metric's short name and its attributes' values. */
  const figures = async () =>
    Object.fromEntries(
      Object.entries(await metrics()).flatMap(([name, points]) =>
        points.map(({ attributes, value }) => [
          [name.replace('actorwire.server.', ''), ...Object.values(attributes)].join(' '),
          value,
        ]),
      ),
    );
  return { meterProvider, figures };
}

test("every figure of the stats is reported, and no peer's id", async () => {
  const { meterProvider, figures } = setUp();
  observeServer({ stats: () => STATS }, { meterProvider });
  expect(await figures()).toEqual({
    'peers connected': 3,
    'peers away': 1,
    'lag connected 0.5': 2,
    'lag connected 0.99': 10,
    'lag connected 1': 10,
    'lag away 0.5': 30,
    'lag away 0.99': 30,
    'lag away 1': 30,
    skipped: 4,
    replayed: 5,
    gaps: 6,
    'queue.length commands': 7,
    'queue.length requests': 8,
    'queue.size replyBytes': 9,
    'queue.length replayMessages': 10,
    'queue.size replayBytes': 11,
    'queue.size historyBytes': 12,
    'queue.length keys': 13,
    'queue.size stateBytes': 900,
    'queue.length sources': 14,
    'query.runs orders': 18,
    'query.failures orders': 19,
    'query.time orders': 20,
    ...Object.fromEntries(Object.keys(noRefusals()).map((cause) => [`refusals ${cause}`, 0])),
    'refusals origin': 15,
    'watchers alarms': 16,
    'backplane.up redis': 1,
    'backplane.queued redis': 17,
  });
});

test('two real servers are told apart, and each is read once a collection until unsubscribed', async () => {
  const { meterProvider, figures } = setUp();
  const [{ server: busy }, { server: quiet }] = [await serve(events), await serve(events)];
  const subscription = observeServer(busy, { meterProvider, attributes: { name: 'busy' } });
  observeServer(quiet, { meterProvider, attributes: { name: 'quiet' } });
  await join(busy.url, events);
  const stats = vi.spyOn(busy, 'stats');
  expect(await figures()).toMatchObject({
    'peers busy connected': 1,
    'peers quiet connected': 0,
    'lag quiet away 1': 0,
  });
  subscription.unsubscribe();
  await figures();
  expect(stats).toHaveBeenCalledTimes(1);
});

test('a server that was not awaited is refused', () => {
  expect(() => observeServer(Promise.resolve() as never)).toThrow('a StatusWs that listens');
});
