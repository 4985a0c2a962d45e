import { NEVER, of, range, Subject, throwError, type Subscription } from 'rxjs';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { runningProbe, type Context } from '../probe.js';
import { elapse, gate, settle } from '../support.js';

const boom = new Error('boom');
beforeEach(() => void vi.useFakeTimers());

describe.each<[string, number, (ctx: Context, log: unknown[]) => Subscription]>([
  ['notify', 0, (ctx) => ctx.notify('note', 'ran')],
  ['notifyLater', 100, (ctx) => ctx.notifyLater(100, 'note', 'ran')],
  ['runLater', 100, (ctx, log) => ctx.runLater(100, () => log.push('ran'))],
  ['runInterval', 100, (ctx, log) => ctx.runInterval(100, () => log.push('ran'))],
  ['addStream', 0, (ctx, log) => ctx.addStream(of('ran'), { next: (item) => log.push(item) })],
])('%s', (_, delay, begin) => {
  test('runs when it is due', async () => {
    const { ctx, log } = await runningProbe();
    begin(ctx, log);
    if (delay) await elapse(delay - 1);
    expect(log).toEqual([]);
    await elapse(1);
    expect(log).toEqual(['ran']);
  });

  test('waits for an exclusive handler, however long', async () => {
    const { ctx, log, hold } = await runningProbe();
    const release = await hold();
    begin(ctx, log);
    await elapse(20_000);
    expect(log).toEqual([]);
    release();
    await settle();
    expect(log).toEqual(['ran']);
  });

  test.each([0, 100])('can be cancelled after %i ms, even in the queue', async (time) => {
    const { ctx, log, hold } = await runningProbe();
    const release = await hold();
    const task = begin(ctx, log);
    await elapse(time);
    task.unsubscribe();
    release();
    await settle();
    expect([log, vi.getTimerCount()]).toEqual([[], 0]);
  });

  test('is ended by a stop, and does nothing after one', async () => {
    const { addr, ctx, log, deadLetters } = await runningProbe();
    const task = begin(ctx, log);
    await addr.stop();
    expect([task.closed, begin(ctx, log).closed, vi.getTimerCount()]).toEqual([true, true, 0]);
    expect([log, deadLetters]).toEqual([['stopping', 'stopped'], []]);
  });
});

test('an interval goes on after a tick that throws', async () => {
  const { ctx, errors } = await runningProbe();
  ctx.runInterval(10, () => Promise.reject(boom));
  for (let tick = 0; tick < 3; tick++) await elapse(10);
  expect(errors).toHaveLength(3);
});

test('a delay that no timer can keep is refused', async () => {
  const { ctx } = await runningProbe();
  expect(() => ctx.runLater(2 ** 31, () => {})).toThrow('delay must be');
  expect(() => ctx.runInterval(0, () => {})).toThrow('period must be');
});

test('a teardown added to a task may throw', async () => {
  const { addr, ctx, errors } = await runningProbe();
  ctx
    .runLater(10, () => {})
    .add(() => {
      throw boom;
    });
  ctx.runLater(10, () => {});
  await addr.stop();
  expect([errors.length, vi.getTimerCount()]).toEqual([1, 0]);
});

describe.each(['spawn', 'wait'] as const)('%s', (method) => {
  test.each(['unsubscribe', 'stop'])('is cancelled by %s', async (how) => {
    const { addr, ctx, errors } = await runningProbe();
    const end = async (task: Subscription) => {
      await settle();
      if (how === 'stop') return void (await addr.stop());
      task.unsubscribe();
      await addr.ask('note', 'free');
    };
    const work = gate();
    let signal: AbortSignal | undefined;
    await end(ctx[method]((context) => ((signal = context.signal), work.passed)));
    work.fail(boom);
    await settle();
    expect([signal?.aborted, errors]).toEqual([true, []]);
  });

  test('unsubscribes from a stream when cancelled, and never starts if that comes first', async () => {
    const { ctx } = await runningProbe();
    const [source, never] = [new Subject(), vi.fn()];
    const task = ctx[method](source);
    ctx[method](never).unsubscribe();
    await settle();
    expect(source.observed).toBe(true);
    task.unsubscribe();
    await settle();
    expect([source.observed, never.mock.calls]).toEqual([false, []]);
  });

  test('ends with its work, and leaves the signal alone', async () => {
    const { ctx } = await runningProbe();
    let signal: AbortSignal | undefined;
    const task = ctx[method](async (context) => void (signal = context.signal));
    await settle();
    expect([task.closed, signal?.aborted]).toEqual([true, false]);
  });

  test.each([
    ['promise', () => Promise.reject(boom)],
    ['Observable', () => throwError(() => boom)],
    [
      'function',
      () => () => {
        throw boom;
      },
    ],
  ])('has the error of its %s supervised', async (_, work) => {
    const { addr, ctx, errors } = await runningProbe({}, { supervision: 'stop' });
    ctx[method](work());
    await settle();
    expect([addr.state, errors]).toMatchObject(['stopped', [{ cause: boom }]]);
  });
});

test('spawn runs beside the mail', async () => {
  const { addr, ctx, log } = await runningProbe();
  ctx.spawn(NEVER);
  await addr.ask('note', 1);
  expect(log).toEqual([1]);
});

describe('wait', () => {
  test('holds even the mail that was queued before, for as long as each takes', async () => {
    const { addr, log, errors } = await runningProbe();
    const [first, second] = [gate(), gate()];
    addr.tell('run', (ctx) => void [ctx.wait(first.passed), ctx.wait(second.passed)]);
    addr.tell('note', 1);
    await elapse(60_000);
    first.open();
    await settle();
    expect([log, errors]).toEqual([[], []]);
    second.open();
    await settle();
    expect(log).toEqual([1]);
  });

  test('goes on holding the mail after a stop that was refused', async () => {
    const { addr, ctx, log } = await runningProbe({ stopping: async () => false });
    const work = gate();
    ctx.wait(work.passed);
    addr.tell('note', 1);
    await settle();
    expect(await addr.stop()).toBe(false);
    await settle();
    expect(log).toEqual(['stopping']);
    work.open();
    await settle();
    expect(log).toEqual(['stopping', 1]);
  });
});

describe('addStream', () => {
  test('runs started, the items and finished as turns', async () => {
    const { ctx, log } = await runningProbe();
    const task = ctx.addStream(of(1, 2), {
      started: async () => log.push(await 'begun'),
      next: (item) => log.push(item),
      finished: (error) => log.push(['finished', error]),
    });
    await settle();
    expect([log, task.closed]).toEqual([['begun', 1, 2, ['finished', undefined]], true]);
  });

  test('pulls an iterable only as fast as the actor works, and returns it at a stop', async () => {
    const { addr, ctx, log } = await runningProbe();
    let work = gate();
    async function* numbers() {
      try {
        for (;;) yield log.push('pulled');
      } finally {
        log.push('returned');
      }
    }
    ctx.addStream(numbers(), { next: () => (work = gate()).passed });
    await settle();
    expect(log).toEqual(['pulled']);
    work.open();
    await settle();
    expect(log).toEqual(['pulled', 'pulled']);
    await addr.terminate();
    await settle();
    expect(log.filter((entry) => entry !== 'stopped')).toEqual(['pulled', 'pulled', 'returned']);
  });

  test("gives a stream's error to finished, or else to supervision", async () => {
    const { addr, ctx, log, errors } = await runningProbe({}, { supervision: 'stop' });
    const source = throwError(() => boom);
    ctx.addStream(source, { next() {}, finished: (error) => log.push(error) });
    await settle();
    expect([addr.state, log, errors]).toEqual(['running', [boom], []]);
    ctx.addStream(source, { next() {} });
    await settle();
    expect([addr.state, errors]).toMatchObject(['stopped', [{ cause: boom }]]);
  });

  test('ends an Observable that runs too far ahead, after what it had queued', async () => {
    const { ctx, log } = await runningProbe();
    const record = (entry: unknown) => log.push(entry);
    ctx.addStream(range(0, Infinity), { next: record, finished: record, maxQueued: 2 });
    await settle();
    expect(log).toMatchObject([0, 1, { code: 'MAILBOX_FULL' }]);
  });
});
