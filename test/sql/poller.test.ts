import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test, vi } from 'vitest';
import { changesOf } from '../../src/sql/changes.js';
import type { Reading, TableHealth } from '../../src/sql/log.js';
import { fakeClock, nextTurn } from '../support/channel.js';
import { listenTo } from './support.js';

const NOTHING: Reading = { changes: [], tables: undefined };
const inScope = (scope: string): Reading => ({ ...NOTHING, changes: [{ table: 't', scope }] });

/** A log whose readings are answered by hand, or by `answer.with` if it is set. */
function openLog() {
  fakeClock();
  const context = new AsyncLocalStorage();
  const answer: { with?: (inspect: boolean) => Reading } = {};
  const reads: {
    resolve(reading: Reading): void;
    reject(error: Error): void;
    inspect: boolean;
    signal: AbortSignal;
    store: unknown;
  }[] = [];
  const read = (inspect: boolean, signal: AbortSignal) =>
    new Promise<Reading>((resolve, reject) => {
      reads.push({ resolve, reject, inspect, signal, store: context.getStore() });
      if (answer.with) resolve(answer.with(inspect));
    });
  const newReader = vi.fn(() => ({ read }));
  const log = { sql: '', newReader, install: async () => {}, uninstall: async () => {} };
  const changes = changesOf<{ t: { scope: string } }>([{ name: 't', scope: 's' }], log);
  const pass = async (time: number) => {
    await nextTurn();
    await vi.advanceTimersByTimeAsync(time);
  };
  return { changes, reads, answer, context, newReader, pass };
}

test('reads nothing until something listens, and nothing after the last has left', async () => {
  const { changes, reads, pass } = openLog();
  const target = changes.of('t');
  await target.feed.look();
  await pass(1000);
  expect(reads).toEqual([]);
  const { stop, look, events, changed } = listenTo({ all: target });
  const first = look();
  await pass(0);
  const second = look();
  stop();
  await second;
  expect(reads[0]?.signal.aborted).toBe(true);
  reads[0]?.reject(new Error('aborted'));
  await first;
  await pass(1000);
  expect([reads.length, vi.getTimerCount(), events, changed.size]).toEqual([1, 0, [], 0]);
});

test('reads ten times a second for any number of listeners, and less often while many are woken', async () => {
  const { changes, reads, answer, pass } = openLog();
  answer.with = () => inScope('unwatched');
  for (let scope = 0; scope < 500; scope++) listenTo({ one: changes.of('t', scope) });
  await pass(60_000);
  expect(reads.length).toBe(601);
  expect(reads.filter(({ inspect }) => inspect).length).toBe(3);
  answer.with = () => inScope('7');
  await pass(100 + 10 * 110);
  expect(reads.length).toBe(601 + 11);
  answer.with = () => ({ ...NOTHING, changes: 'unknown' });
  await pass(110 + 10 * 220);
  expect(reads.length).toBe(612 + 11);
});

test('answers a look only by a reading that began after it, which the looks of that time share', async () => {
  const { changes, reads, pass } = openLog();
  const { look, changed } = listenTo({ a: changes.of('t', 'a') });
  const seen: number[] = [];
  const note = () => void look().then(() => seen.push(changed.size));
  [1, 2].forEach(note);
  await pass(0);
  [3, 4, 5].forEach(note);
  await pass(1000);
  expect(reads.length).toBe(1);
  reads[0]?.resolve(NOTHING);
  await pass(0).then(nextTurn);
  expect([seen, reads.length]).toEqual([[0, 0], 2]);
  reads[1]?.resolve(inScope('a'));
  await pass(0);
  expect([seen, reads.length]).toEqual([[0, 0, 1, 1, 1], 2]);
});

test("never reads in a caller's async context", async () => {
  const { changes, reads, answer, context, pass } = openLog();
  answer.with = () => NOTHING;
  const { look } = context.run('listener', () => listenTo({ all: changes.of('t') }));
  await pass(0);
  await context.run('looker', look);
  expect(reads.map(({ store }) => store)).toEqual([undefined, undefined]);
});

test('tells all of an outage once, backs off, and starts from a new place', async () => {
  const { changes, reads, answer, newReader, pass } = openLog();
  answer.with = () => {
    throw new Error('down');
  };
  const early = listenTo({ a: changes.of('t', 'a') });
  await pass(60_000);
  expect(reads.length).toBeLessThan(100);
  const late = listenTo({ b: changes.of('t', 'b') });
  await expect(late.look()).rejects.toBe(early.errors[0]);
  expect([early.events, late.errors]).toEqual([['a failed'], early.errors]);
  answer.with = () => NOTHING;
  await pass(2100);
  expect([early.events, [...early.changed]]).toEqual([['a failed', 'a recovered'], ['a']]);
  expect(newReader.mock.calls.length).toBeGreaterThan(1);
});

test('looks at a table that is at fault every second, and warns each listener once', async () => {
  const { changes, answer, pass } = openLog();
  let health: TableHealth = { shape: '', fault: 'No trigger.' };
  answer.with = (inspect) => ({
    ...NOTHING,
    tables: inspect ? new Map([['t', health]]) : undefined,
  });
  const early = listenTo({ a: changes.of('t', 'a') });
  await pass(5000);
  health = { shape: '', warning: 'A new partition.' };
  await pass(1000);
  expect([...early.changed]).toEqual(['a']);
  const late = listenTo({ b: changes.of('t', 'b') });
  await pass(60_000);
  expect(early.events).toEqual(['a failed', 'a recovered', 'a warned']);
  expect(late.errors).toEqual([early.errors[1]]);
  expect(late.changed.size).toBe(0);
});

test('does not call a listener that another has made leave', async () => {
  const { changes, answer, pass } = openLog();
  answer.with = () => ({ ...NOTHING, changes: 'unknown' });
  const target = changes.of('t');
  const ignore = () => {};
  const changed = () => [stop(), second.stop()];
  const stop = target.feed.listen(target, {
    changed,
    failed: ignore,
    recovered: ignore,
    warned: ignore,
  });
  const second = listenTo({ all: target });
  await pass(0);
  expect([second.changed.size, vi.getTimerCount()]).toEqual([0, 0]);
});
