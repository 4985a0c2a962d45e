import { finalize, map, Subject, take } from 'rxjs';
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
