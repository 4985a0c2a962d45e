import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { createBackoff } from '../../src/core/backoff.js';
import { Deadlines } from '../../src/core/deadlines.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

test('each wait expires on time, all on one timer', () => {
  const expired: unknown[] = [];
  const start = performance.now();
  const deadlines = new Deadlines<string>(100, (name) =>
    expired.push([name, performance.now() - start]),
  );
  const removed = deadlines.add('removed');
  vi.advanceTimersByTime(30);
  deadlines.add('a');
  vi.advanceTimersByTime(30);
  deadlines.add('b');
  deadlines.remove(removed);
  deadlines.remove(removed);
  expect(vi.getTimerCount()).toBe(1);
  vi.runAllTimers();
  expect(expired).toEqual([
    ['a', 130],
    ['b', 160],
  ]);
});

test('an expiry may add and remove waits', () => {
  const expired: string[] = [];
  const deadlines = new Deadlines<string>(100, (name) => {
    expired.push(name);
    deadlines.remove(second);
    if (name === 'first') deadlines.add('third');
  });
  // Of those that are due together, the newest expires first.
  const second = deadlines.add('second');
  deadlines.add('first');
  vi.advanceTimersByTime(199);
  expect(expired).toEqual(['first']);
  vi.advanceTimersByTime(1);
  expect([expired, vi.getTimerCount()]).toEqual([['first', 'third'], 0]);
});

test('no timer is left once nothing waits, and Infinity needs none', async () => {
  const deadlines = new Deadlines(100, () => {});
  deadlines.remove(deadlines.add(1));
  new Deadlines(Infinity, () => {}).add(1);
  await vi.advanceTimersByTimeAsync(0);
  expect(vi.getTimerCount()).toBe(0);
});

test('a backoff doubles up to its ceiling, scaled by the jitter', () => {
  const defaults = { initial: 100, max: 1000 };
  const backoff = createBackoff({ random: () => 0.5 }, defaults);
  expect([0, 1, 3, 4, 5000].map(backoff)).toEqual([50, 100, 400, 500, 500]);
  expect(createBackoff({ max: 10, random: () => 1 }, defaults)(0)).toBe(10);
  expect(() => createBackoff({ initial: 20, max: 10 }, defaults)).toThrow('at least');
});
