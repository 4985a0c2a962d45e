import { memoryStore } from 'actorwire/entities';
import { expect, test } from 'vitest';
import { openPads } from '../entities/messages/support.js';
import { advance, settle, upTo, useFakeClock } from '../entities/support.js';
import { memoryPlacement } from '../sim/cluster/placement-driver.js';
import { PlacementServer } from '../sim/cluster/placement-server.js';
import { instantNetwork } from '../sim/cluster/placement-support.js';
import { testTelemetry } from './support.js';

test('one trace goes on through messages and timers, on any node, and names the entities', async () => {
  useFakeClock();
  const [store, server] = [memoryStore(), new PlacementServer(() => Date.now())];
  const [near, far] = upTo(2).map(() =>
    openPads({ store, placement: memoryPlacement(server, instantNetwork().dial) }),
  );
  await settle();
  for (const id of ['a', 'c']) await far!.pads.get(id).ask('notes');
  const { within, spans, tree } = testTelemetry();
  await within('checkout', async () => {
    await near!.pads.get('a').ask('pass', ['a', 'b', 'c'], 2);
    await near!.pads.get('d').ask('remind', 'key', Date.now() + 90_000, 'late');
  });
  await advance(91_000, 1000);

  expect(new Set(spans().map((span) => span.spanContext().traceId)).size).toBe(1);
  expect(tree().filter((pair) => /> (process|send)/.test(pair))).toEqual([
    'checkout > process Pad.remind',
    'process Pad.pass > send pass',
    'process Pad.pass > send pass',
    'process Pad.remind > send note',
    'remote pass > process Pad.pass',
    'send note > process Pad.note',
    'send pass > process Pad.pass',
    'send pass > process Pad.pass',
  ]);
  const unnamed = spans().filter(({ attributes }) => attributes['actorwire.entity'] !== 'pad');
  expect(unnamed.map(({ name }) => name)).toEqual(['checkout']);
});
