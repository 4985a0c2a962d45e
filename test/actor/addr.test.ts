import { endWith, map, of, Subject, throwError } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { Probe, RESTART, runningProbe } from './probe.js';
import { settle, testSystem, watch } from './support.js';

const boom = new Error('boom');
const raise = () => {
  throw boom;
};

describe('subject', () => {
  test('is a Subject that tells, and shows the argument of each such message', async () => {
    const { addr, log } = await runningProbe();
    const notes = addr.subject('note');
    const [seen, piped] = [watch(notes), watch(notes.pipe(map(String)))];
    const readOnly = watch(addr.subject('note').asObservable());
    notes.next(1);
    addr.tell('note', 2);
    addr.tell('context');
    await addr.ask('note', 3);
    expect(notes).toBeInstanceOf(Subject);
    expect([log, seen.values, readOnly.values]).toEqual(Array(3).fill([1, 2, 3]));
    expect(piped.values).toEqual(['1', '2', '3']);
  });

  test('outlives a source that ends or fails, whose error is reported', async () => {
    const { addr, log, errors } = await runningProbe({}, { supervision: 'stop' });
    const notes = addr.subject('note');
    const seen = watch(notes);
    of(1).subscribe(notes);
    throwError(() => boom).subscribe(notes);
    of(2).subscribe(notes);
    await settle();
    expect([log, addr.state]).toEqual([[1, 2], 'running']);
    expect(seen).toMatchObject({ values: [1, 2], completed: false, error: undefined });
    expect(errors).toMatchObject([{ code: 'FAILED', cause: boom }]);
  });

  test('makes a dead letter of what it is given after a stop', async () => {
    const { addr, deadLetters } = await runningProbe();
    await addr.stop();
    addr.subject('note').next('late');
    expect(deadLetters).toMatchObject([{ message: 'note', args: ['late'] }]);
  });
});

describe('mail$', () => {
  test('shows tells, asks and notifications on arrival, but no timer or drain', async () => {
    const { addr, ctx, hold } = await runningProbe();
    const release = await hold();
    const seen = watch(addr.mail$);
    addr.tell('note', 1);
    watch(addr.ask('context'));
    ctx.notify('note', 2);
    ctx.addStream(of(1), { next: () => {} });
    const stopped = addr.stop({ drain: true });
    expect(seen.values).toEqual([
      { message: 'note', args: [1] },
      { message: 'context', args: [] },
      { message: 'note', args: [2] },
    ]);
    release();
    await stopped;
  });

  test('gives all subscribers one order, even if one of them sends in turn', async () => {
    const { addr, log } = await runningProbe();
    addr.mail$.subscribe(({ args }) => args[0] === 1 && addr.tell('note', 2));
    const seen = watch(addr.subject('note'));
    addr.tell('note', 1);
    await settle();
    expect([seen.values, log]).toEqual(Array(2).fill([1, 2]));
  });

  test('of a pool shows each message once', async () => {
    const pool = testSystem().system.spawnPool(2, () => new Probe());
    const seen = watch(pool.mail$);
    await Promise.all([pool.ask('note', 1), pool.ask('note', 2)]);
    expect(seen.values.map(({ args }) => args)).toEqual([[1], [2]]);
  });
});

test('subject and mail$ last across a restart, and complete when the actor stops', async () => {
  const { addr } = await runningProbe({}, { supervision: { ...RESTART, backoff: { max: 1 } } });
  const early = [watch(addr.subject('note')), watch(addr.mail$)];
  addr.tell('fail');
  await addr.ask('note', 1);
  expect(early.map(({ completed }) => completed)).toEqual([false, false]);
  await addr.stop();
  const late = [watch(addr.subject('note')), watch(addr.mail$)];
  expect([...early, ...late].map(({ completed }) => completed)).toEqual(Array(4).fill(true));
});

test('what a subscriber of subject or mail$ throws is reported, and the message is handled', async () => {
  const { addr, log, errors } = await runningProbe();
  const streams = [addr.subject('note'), addr.subject('note').pipe(endWith(0)), addr.mail$];
  const subscriptions = streams.map((stream) => (stream as Subject<unknown>).subscribe(raise));
  await addr.ask('note', 1);
  for (const subscription of subscriptions) subscription.unsubscribe();
  expect([log, errors.map(({ cause }) => cause)]).toEqual([[1], [boom, boom, boom]]);
});

test('recipients of one address and message are identical', async () => {
  const [{ addr, ctx }, other] = [await runningProbe(), await runningProbe()];
  expect(ctx.self.recipient('note')).toBe(addr.recipient('note'));
  expect(addr.recipient('run')).not.toBe(addr.recipient('note'));
  expect(other.addr.recipient('note')).not.toBe(addr.recipient('note'));
});

test('an ask with a signal is skipped if it is aborted while it waits', async () => {
  const { addr, log, hold } = await runningProbe();
  const release = await hold();
  const controller = new AbortController();
  const seen = watch(addr.ask('note', 'aborted').with({ signal: controller.signal }));
  controller.abort(boom);
  release();
  await addr.ask('note', 'next');
  expect([seen.error, log]).toEqual([boom, ['next']]);
});
