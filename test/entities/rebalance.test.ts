import { NEVER, startWith } from 'rxjs';
import { expect, test, vi } from 'vitest';
import { Account } from './fixtures/account.js';
import {
  advance,
  collect,
  deferred,
  newCluster,
  openAccounts,
  upTo,
  useFakeClock,
} from './support.js';

class Mover extends Account {
  static starts = 0;
  protected override started() {
    Mover.starts++;
  }
  protected override stopping() {
    return !this.id.startsWith('pinned');
  }
  /** Takes numbers in order only. */
  next(n: number) {
    if (n !== this.state.balance) throw new Error(`${this.id} got ${n} at ${this.state.balance}.`);
    this.deposit(1);
  }
  feed() {
    return NEVER.pipe(startWith('open'));
  }
}

type Node = ReturnType<typeof openAccounts<Mover>>;

function openCluster() {
  useFakeClock();
  const { addNode } = newCluster({ rebalance: true, factory: () => new Mover(), idleTimeout: 1e6 });
  return addNode as unknown as (...options: Parameters<typeof addNode>) => Promise<Node>;
}

const idsOf = (prefix: string, count: number) => upTo(count).map((n) => `${prefix}${n}`);
const loadsOf = (nodes: readonly Node[]) => nodes.map(({ running }) => running().length);

async function start({ accounts }: Node, ids: readonly string[]) {
  for (const id of ids) accounts.get(id).tell('balance');
  await advance(1);
}

test('600 busy entities spread over nodes that join, in order and with no failure, and then stay', async () => {
  const addNode = openCluster();
  const ids = idsOf('a', 600);
  const nodes = [await addNode()];
  await start(nodes[0]!, ids);
  nodes.push(await addNode(), await addNode());
  const watches = ids.slice(0, 3).map((id, n) => collect(nodes[n]!.accounts.get(id).watch()));
  let sent = 0;
  // The calls come just before each round, so that entities move with calls queued and on their way.
  for (; sent < 60; await advance(500)) {
    for (const end = sent + 2; sent < end; sent++)
      ids.forEach((id, n) => nodes[n % 3]!.accounts.get(id).tell('next', sent));
    await vi.advanceTimersByTimeAsync(0);
  }
  expect(loadsOf(nodes).filter((load) => load < 150 || load > 250)).toEqual([]);
  const { starts } = Mover;
  await advance(15_000);
  expect(Mover.starts).toBe(starts);
  const balances = await Promise.all(ids.map((id) => nodes[0]!.accounts.get(id).ask('balance')));
  expect(new Set(balances)).toEqual(new Set([sent]));
  expect(watches.map(({ values }) => values.at(-1)?.balance)).toEqual([sent, sent, sent]);
  expect(nodes.flatMap(({ errors, deadLetters }) => [...errors, ...deadLetters])).toEqual([]);
});

test.each([
  [
    [1, 0],
    [0, 1],
  ],
  [
    [10, 0],
    [5, 5],
  ],
  [
    [2, 2, 2, 0],
    [1, 1, 2, 2],
  ],
  [
    [11, 9],
    [9, 11],
  ],
])('loads of %j become %j, with no move to spare', async (before, after) => {
  const addNode = openCluster();
  const nodes = await Promise.all(before.map(() => addNode()));
  for (const [n, count] of before.entries()) await start(nodes[n]!, idsOf(`${n}:`, count));
  const { starts } = Mover;
  await advance(8000);
  const loads = loadsOf(nodes);
  expect(loads.toSorted((a, b) => a - b)).toEqual(after);
  const gained = loads.reduce((sum, load, n) => sum + Math.max(load - before[n]!, 0), 0);
  expect(Mover.starts - starts).toBe(gained);
});

test('an entity stays if it refuses or has an open stream, and a long turn is waited for', async () => {
  const addNode = openCluster();
  const first = await addNode();
  await start(first, idsOf('pinned', 40));
  const feed = collect(first.accounts.get('feed').ask('feed'));
  const [turn, laterStream] = [deferred(), deferred()];
  const slow = collect(first.accounts.get('slow').ask('run', () => turn.promise));
  const opening = collect(
    first.accounts.get('opening').ask('run', () => laterStream.promise.then(() => NEVER)),
  );
  await start(first, ['free']);
  const second = await addNode();
  await advance(40_000, 1000);
  expect(second.running()).toEqual(['account/free']);
  turn.resolve();
  laterStream.resolve();
  await advance(1000);
  expect(second.running()).toEqual(['account/free', 'account/slow']);
  expect([slow.isComplete, feed.error, opening.error]).toEqual([true, undefined, undefined]);
  feed.stop();
  await advance(15_000);
  expect(second.running()).toContain('account/feed');
});

test('a node gets nothing if it lacks the option, or has another version', async () => {
  const addNode = openCluster();
  const nodes = [
    await addNode(),
    await addNode({ rebalance: false }),
    await addNode({ version: 1 }),
  ];
  await start(nodes[0]!, idsOf('a', 9));
  await advance(5000);
  expect(loadsOf(nodes)).toEqual([9, 0, 0]);
  expect(() => openAccounts({ rebalance: 1 as never })).toThrow('rebalance must be');
});
