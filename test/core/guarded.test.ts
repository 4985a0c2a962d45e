import { endWith, finalize, map, NEVER, Observable, onErrorResumeNextWith } from 'rxjs';
import { publish, Subject, take, type ConnectableObservable, type OperatorFunction } from 'rxjs';
import { afterEach, expect, test, vi } from 'vitest';
import { failure, type ActorwireError } from '../../src/core/errors.js';
import { ErrorStream } from '../../src/core/error-stream.js';
import { guarded } from '../../src/core/guarded.js';
import { OrderedSubject } from '../../src/core/ordered-subject.js';
import { settle, watch } from '../actor/support.js';

const boom = new Error('boom');
const raise = () => {
  throw boom;
};

function setUp() {
  const source = new Subject<number>();
  const reports: ActorwireError[] = [];
  return { source, reports, stream: guarded(source, (error) => reports.push(error)) };
}

afterEach(() => vi.restoreAllMocks());

test('a subscriber that throws or rejects is reported, and stays subscribed', async () => {
  const { source, stream, reports } = setUp();
  stream.subscribe(raise);
  stream.pipe(map(String)).subscribe({ next: async () => raise(), complete: raise });
  const other = watch(stream);
  source.next(1);
  source.next(2);
  source.complete();
  await settle();
  expect(reports.map(({ cause }) => cause)).toEqual(Array(5).fill(boom));
  expect(other).toMatchObject({ values: [1, 2], completed: true });
});

test.each([
  [boom, 1],
  [failure('CLOSED', 'closed'), 0],
])('the unhandled %s is reported %i times', (error, times) => {
  const { source, stream, reports } = setUp();
  stream.subscribe();
  source.error(error);
  expect(reports).toHaveLength(times);
});

test.each(['next', 'error', 'complete'] as const)(
  'a teardown that throws on %s spares the emitter',
  (how) => {
    const { source, stream, reports } = setUp();
    watch(stream.pipe(map(raise), finalize(raise)));
    const other = watch(stream.pipe(take(1)));
    source[how](1);
    expect(other.completed || other.error).toBeTruthy();
    expect(reports).toHaveLength(1);
    expect(source.observed).toBe(false);
  },
);

test('unsubscribing reaches the source, and an observer keeps its this', () => {
  const { source, stream } = setUp();
  const relay = new Subject<number>();
  const seen = watch(relay);
  const subscription = stream.pipe(map((n) => n * 2)).subscribe(relay);
  source.next(1);
  subscription.unsubscribe();
  expect([seen.values, source.observed]).toEqual([[2], false]);
});

test('an error stream logs what no one hears, and what its own subscriber throws', () => {
  const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
  const errors = new ErrorStream();
  errors.report(failure('FAILED', 'unheard'));
  errors.errors$.subscribe(raise);
  errors.report(failure('FAILED', 'heard'));
  expect(logged.mock.calls.map(([, error]) => error)).toMatchObject([
    { message: 'unheard' },
    { cause: boom },
  ]);
});

test('an ordered subject finishes one value before the next', () => {
  const subject = new OrderedSubject<number>();
  subject.subscribe((n) => n < 3 && subject.next(n + 1));
  const seen = watch(subject);
  subject.next(1);
  expect([seen.values, subject.latest]).toEqual([[1, 2, 3], [3]]);
});

test.each<[string, OperatorFunction<number, number>]>([
  ['endWith', endWith(0)],
  ['onErrorResumeNextWith', onErrorResumeNextWith(NEVER)],
  ["a user's operator", (source) => new Observable((subscriber) => source.subscribe(subscriber))],
])('a throw is reported after %s, and after what follows it', (_name, operator) => {
  const { source, stream, reports } = setUp();
  stream.pipe(operator).subscribe(raise);
  stream.pipe(operator, map(String)).subscribe(raise);
  stream.pipe(operator).pipe(operator).subscribe(raise);
  source.next(1);
  expect(reports.map(({ cause }) => cause)).toEqual([boom, boom, boom]);
});

test('a published stream can still be connected', () => {
  const { source, stream } = setUp();
  const published = stream.pipe(publish()) as ConnectableObservable<number>;
  const seen = watch(published);
  published.connect();
  source.next(1);
  expect(seen.values).toEqual([1]);
});
