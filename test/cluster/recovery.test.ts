import { describe, expect, it } from 'vitest';
import { upTo } from '../support/channel.js';
import { seededRandom } from '../support/seeded-random.js';
import { memoryCluster, pass, type MemoryNode } from './support.js';

const AGAIN = /Broadcast them again/;

describe.each([
  ['toClient', {}],
  ['a stream', { stream: 's', topic: '"p"' }],
])('the states of %s', (_, place) => {
  const state = (key: string, n?: number) => ({ ...place, key, json: n?.toString() });
  const comeBack = async (...nodes: MemoryNode[]) => {
    for (const node of nodes) {
      node.goOnline();
      await pass();
    }
  };

  it.each(['stale', 'current'] as const)('are put back, with the %s node first', async (first) => {
    const { server, open } = memoryCluster();
    const nodes = { stale: await open(), current: await open() };
    const { stale, current } = nodes;
    const names = ['kept', 'changedBefore', 'retiredBefore', 'changedAfter', 'retiredAfter'];
    await stale.publish({ key: 'own', json: '1' }, ...names.map((name) => state(name, 1)));
    stale.goOffline();
    await current.publish(state('retiredBefore'), state('changedBefore', 2));
    current.goOffline();
    server.flush();
    const fresh = await open();
    await fresh.publish(state('changedAfter', 3), state('retiredAfter'));
    await comeBack(nodes[first], stale, current);
    for (const node of [stale, current, fresh, await open()]) {
      expect(node.states()).toEqual({ own: '1', kept: '1', changedBefore: '2', changedAfter: '3' });
      expect(node.says(AGAIN)).toBe(false);
    }
  });

  it.each(['restart', 'flush', 'restart with its data'])(
    'survive when Redis is emptied, another node starts, and then comes a %s',
    async (second) => {
      const { server, open } = memoryCluster();
      const a = await open();
      await a.publish(state('x', 1), state('y', 1));
      a.goOffline();
      await pass();
      server.start();
      const b = await open();
      if (second === 'flush') server.flush();
      else server.start(second === 'restart' ? undefined : server.data);
      await comeBack(b, a);
      for (const node of [a, b, await open()]) expect(node.states()).toEqual({ x: '1', y: '1' });
      expect([a.says(AGAIN), b.says(AGAIN)]).toEqual([false, false]);
    },
  );

  it.each(['older', 'newer'] as const)(
    'of two epochs that never met are merged, and it is said, with the %s back first',
    async (first) => {
      const { server, open } = memoryCluster();
      const older = await open();
      await older.publish(state('old', 1), state('both', 1));
      older.goOffline();
      await pass();
      server.flush();
      const newer = await open();
      await newer.publish(state('new', 2), state('both', 2));
      newer.goOffline();
      await pass();
      server.flush();
      await comeBack({ older, newer }[first], older, newer);
      for (const node of [older, newer]) {
        expect(node.states()).toEqual({ old: '1', new: '2', both: '2' });
      }
      expect([older.says(AGAIN), newer.says(AGAIN)]).toEqual([
        first !== 'older',
        first !== 'newer',
      ]);
    },
  );

  it('that a rollback lost come back, though Redis has restarted again and trimmed its log', async () => {
    const { server, open } = memoryCluster();
    const replay = { maxMessages: 100, maxBytes: 2 ** 20, maxAge: 1 };
    const a = await open({ replay });
    await a.publish(state('retiredSince', 1));
    const copy = server.save();
    await a.publish(state('lost', 1));
    a.goOffline();
    server.start(copy);
    const b = await open({ replay });
    await b.publish(state('new', 2), state('retiredSince'));
    await pass();
    server.start(server.data);
    await comeBack(b, a);
    for (const node of [a, b]) expect(node.states()).toEqual({ lost: '1', new: '2' });
    expect(a.says(/has lost messages/)).toBe(true);
  });

  it('stay retired when a stale node returns after many losses that others have mended', async () => {
    const { server, open } = memoryCluster();
    const [stale, first] = [await open(), await open()];
    await stale.publish(state('retired', 1), state('x', 1));
    stale.goOffline();
    await first.publish(state('retired'), state('x', 2));
    first.goOffline();
    server.flush();
    // This node learns of the first epoch only by reading what is put back.
    const heir = await open();
    await comeBack(first);
    await first.link.close(1000);
    for (const n of upTo(5)) {
      server.start(n % 2 ? server.data : undefined);
      await pass();
    }
    await comeBack(stale);
    for (const node of [stale, heir]) {
      expect([node.states(), node.says(AGAIN)]).toEqual([{ x: '2' }, false]);
    }
  });

  it('keep their lineage bounded, and need no merge, through a hundred losses', async () => {
    const { server, open } = memoryCluster();
    const [a, b] = [await open(), await open()];
    for (const n of upTo(100)) {
      await a.publish(state('x', n));
      server.start();
      await pass(600);
    }
    expect(server.data.meta.statesLineage?.split(',')).toHaveLength(64);
    expect([b.states(), a.says(AGAIN), b.says(AGAIN)]).toEqual([{ x: '99' }, false, false]);
  });

  it.each([
    ['kept', state('y', 1)],
    ['retired', state('x')],
  ])('are said to be lost by a node that is too late with what it has %s', async (_, change) => {
    const { server, open } = memoryCluster();
    const a = await open();
    await a.publish(state('x', 1));
    const copy = server.save();
    await a.publish(change);
    a.goOffline();
    server.start(copy);
    await open();
    server.data.changed!.expiry = Date.now();
    await comeBack(a);
    expect([a.states(), a.says(/too long/)]).toEqual([{ x: '1' }, true]);
  });

  it('that do not fit under maxKeys are said to be lost', async () => {
    const { server, open } = memoryCluster();
    const a = await open({ maxKeys: 2 });
    await a.publish(state('x', 1), state('y', 1));
    a.goOffline();
    server.flush();
    await (await open({ maxKeys: 2 })).publish(state('z', 2));
    await comeBack(a);
    expect([a.states(), a.says(/maxKeys/)]).toEqual([{ z: '2', x: '1' }, true]);
  });
});

it.each(upTo(Number(process.env.SEEDS ?? 40), 1))(
  'no series of failures loses a state, and what may be outdated is said, seed %i',
  async (seed) => {
    const random = seededRandom(seed);
    const pick = <T>(list: readonly T[]) => list[Math.floor(random() * list.length)]!;
    const { server, open } = memoryCluster();
    const nodes = [await open(), await open()];
    const away = new Set<MemoryNode>();
    const copies = [server.save()];
    const expected: Record<string, string> = {};
    const faults = [
      () => server.flush(),
      () => server.start(),
      () => server.start(server.data),
      () => server.start(pick(copies)),
      () => copies.push(server.save()),
      async () => nodes.length < 5 && nodes.push(await open()),
      ...upTo(3).map(() => () => {
        const node = pick(nodes);
        if (away.delete(node)) return node.goOnline();
        away.add(node);
        node.goOffline();
      }),
    ];
    for (const n of upTo(16)) {
      await pick(faults)();
      await pass(600);
      const node = pick(nodes);
      if (away.has(node) || random() < 0.4) continue;
      const key = pick(['a', 'b', 'c', 'd', `own${n}`]);
      if (random() < 0.25) delete expected[key];
      else expected[key] = String(n);
      const place = key < 'c' ? { stream: 's', topic: '' } : {};
      await Promise.all([node.publish({ ...place, key, json: expected[key] }), pass(1100)]);
    }
    for (const node of nodes) node.goOnline();
    await pass();
    const states = (await open()).states();
    for (const node of nodes) expect(node.states()).toEqual(states);
    expect(Object.keys(states)).toEqual(
      expect.arrayContaining(Object.keys(expected).filter((key) => key.startsWith('own'))),
    );
    if (!nodes.some((node) => node.says(AGAIN))) expect(states).toEqual(expected);
  },
);
