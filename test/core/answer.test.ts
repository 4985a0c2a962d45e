import { of, range, Subject, throwError } from 'rxjs';
import { expect, test } from 'vitest';
import { pipeAnswer } from '../../src/core/answer.js';
import { gate, settle } from '../actor/support.js';

function recorder(onNext: () => Promise<void> | void = () => {}) {
  const log: unknown[] = [];
  const sink = {
    closed: false,
    next: (value: unknown) => (log.push(value), onNext()),
    error: (error: unknown) => log.push(['error', error]),
    complete: () => log.push('complete'),
  };
  return { log, sink };
}

async function* counting(log: unknown[]) {
  try {
    for (let n = 1; ; n++) yield n;
  } finally {
    log.push('returned');
  }
}

test.each([
  ['null', () => null, [null, 'complete']],
  ['an array', () => [1, 2], [[1, 2], 'complete']],
  ['a promise of a stream', async () => of(1, 2), [1, 2, 'complete']],
  ['a rejection', () => Promise.reject(0), [['error', 0]]],
  ['a failed stream', () => throwError(() => 0), [['error', 0]]],
  [
    'a failed iterable',
    async function* () {
      yield 1;
      throw 0;
    },
    [1, ['error', 0]],
  ],
  [
    'a promise of a broken stream',
    async () => ({ lift() {}, subscribe() {} }),
    [['error', expect.any(TypeError)]],
  ],
])('pours %s', async (_, answer, expected) => {
  const { log, sink } = recorder();
  pipeAnswer<unknown>(answer(), sink);
  await settle();
  expect(log).toEqual(expected);
});

test('says nothing more once cancelled', async () => {
  const { log, sink } = recorder();
  const source = new Subject();
  for (const answer of [Promise.resolve(1), Promise.reject(0), source, Promise.resolve(source)]) {
    pipeAnswer<unknown>(answer, sink)?.();
  }
  await settle();
  expect([log, source.observed]).toEqual([[], false]);
});

test('an iterable obeys a pause, and is returned when cancelled during one', async () => {
  let pause = gate();
  const { log, sink } = recorder(() => (pause = gate()).passed);
  const cancel = pipeAnswer(counting(log), sink);
  await settle();
  pause.open();
  await settle();
  cancel?.();
  pause.open();
  await settle();
  expect(log).toEqual([1, 2, 'returned']);
});

test('a closed sink stops a synchronous stream', () => {
  const { log, sink } = recorder(() => void (sink.closed = log.length === 2));
  pipeAnswer(range(1, Infinity), sink);
  expect(log).toEqual([1, 2]);
});
