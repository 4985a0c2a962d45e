import { defer, of } from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { Probe, runningProbe, type Context } from '../probe.js';
import { elapse, gate, settle, watch } from '../support.js';

test('a section keeps out messages, timers, stream items and other sections', async () => {
  vi.useFakeTimers();
  const { addr, ctx, log } = await runningProbe();
  const work = gate<string>();
  const asked = watch(addr.ask('run', () => defer(() => ctx.criticalSection(() => work.passed))));
  await settle();
  addr.tell('note', 'message');
  ctx.runLater(1, () => log.push('timer'));
  ctx.addStream(of('item'), { next: (item) => log.push(item) });
  void ctx.criticalSection(() => log.push('section'));
  await elapse(10);
  expect(log).toEqual([]);
  work.open('result');
  await settle();
  expect([log, asked.values]).toEqual([['section', 'message', 'item', 'timer'], ['result']]);
});

test('sections run in the order asked, and one that fails frees the actor', async () => {
  const { ctx, log } = await runningProbe();
  const outcomes = await Promise.allSettled(
    [1, 2, 3].map((n) =>
      ctx.criticalSection(async () => {
        log.push(n);
        await settle();
        log.push(-n);
        if (n === 2) throw new Error('boom');
      }),
    ),
  );
  expect(log).toEqual([1, -1, 2, -2, 3, -3]);
  expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);
});

test("a concurrent handler's section waits for an exclusive handler", async () => {
  const { addr, ctx, log, hold } = await runningProbe();
  const go = gate();
  const concurrent = async () => {
    await go.passed;
    await ctx.criticalSection(() => log.push('section'));
  };
  addr.tell('run', () => defer(concurrent));
  const release = await hold();
  go.open();
  await settle();
  expect(log).toEqual([]);
  release();
  await settle();
  expect(log).toEqual(['section']);
});

describe('asked by the holder, a section does not hang', () => {
  type Inner = () => Promise<unknown>;
  const paths: Record<string, (inner: Inner) => Promise<unknown>> = {
    'at once': (inner) => inner(),
    'after an await': async (inner) => (await settle(), await inner()),
    'in a then': (inner) => settle().then(inner),
    'in Promise.all': (inner) =>
      Promise.all([1, 2].map(async () => (await settle(), await inner()))),
    'deep in helpers': async function down(inner, depth = 30): Promise<unknown> {
      return depth ? await down(inner, depth - 1) : (await settle(), await inner());
    } as (inner: Inner, depth?: number) => Promise<unknown>,
  };
  const holders: Record<string, (ctx: Context, work: Inner) => unknown> = {
    'an exclusive handler': (ctx, work) => ctx.self.tell('run', work),
    'a section': (ctx, work) => ctx.criticalSection(work),
    'a nested section': (ctx, work) => ctx.self.tell('run', () => ctx.criticalSection(work)),
    'a timer': (ctx, work) => ctx.runLater(0, work),
    'a wait': (ctx, work) => ctx.wait(work),
    'a wait for a promise': (ctx, work) => ctx.wait(work()),
  };
  const cases = Object.keys(holders).flatMap((who) => Object.keys(paths).map((how) => [who, how]));

  test.each(cases)('%s, %s', async (who, how) => {
    const { ctx } = await runningProbe({}, { askTimeout: 3000 });
    const result = gate<unknown>();
    holders[who]!(ctx, async () => {
      try {
        result.open(await paths[how]!(() => ctx.criticalSection(() => 'ran')));
      } catch (error) {
        result.fail(error);
      }
    });
    expect(String(await result.passed)).toContain('ran');
  });
});

test("a holder's section that outlasts it still keeps the mail out", async () => {
  const { addr, log } = await runningProbe();
  const work = gate();
  addr.tell('run', async (ctx) => void ctx.criticalSection(() => work.passed));
  addr.tell('note', 1);
  await settle();
  expect(log).toEqual([]);
  work.open();
  await settle();
  expect(log).toEqual([1]);
});

test('the holder of another actor is not taken for this one’s', async () => {
  const { system, ctx, log, hold } = await runningProbe();
  const release = await hold();
  system
    .spawn(() => new Probe())
    .tell('run', async () => {
      await Promise.resolve();
      await ctx.criticalSection(() => log.push('section'));
    });
  await settle();
  expect(log).toEqual([]);
  release();
  await settle();
  expect(log).toEqual(['section']);
});

test('where no trace shows the holder, the deadline ends the wait and names it', async () => {
  const { addr } = await runningProbe({}, { askTimeout: 5 });
  const viaCallback = (ctx: Context) =>
    new Promise((resolve) => setTimeout(() => resolve(ctx.criticalSection(() => {}))));
  await expect(addr.ask('run', viaCallback)).rejects.toMatchObject({
    code: 'TIMEOUT',
    message: expect.stringContaining('held by "run"'),
  });
});

test('a section that waits for one asked with it ends at the deadline too', async () => {
  const { ctx } = await runningProbe({}, { askTimeout: 5 });
  const first: Promise<void> = ctx.criticalSection(() => second);
  const second = ctx.criticalSection(() => {});
  await expect(first).rejects.toMatchObject({ code: 'TIMEOUT' });
});

test("a holder's own section has the deadline too, and the actor goes on", async () => {
  vi.useFakeTimers();
  const { addr, log } = await runningProbe({}, { askTimeout: 100 });
  const seen = watch(
    addr.ask('run', async (ctx) => {
      await Promise.resolve();
      const first = ctx.criticalSection((): Promise<unknown> => second);
      const second = ctx.criticalSection(() => log.push('second'));
      await first;
    }),
  );
  await elapse(100);
  await addr.ask('note', 'next');
  expect([seen.error, log]).toMatchObject([{ code: 'TIMEOUT' }, ['next']]);
  expect(vi.getTimerCount()).toBe(0);
});

test('sections that a handler asks for before its first await have the deadline too', async () => {
  vi.useFakeTimers();
  const { addr } = await runningProbe({}, { askTimeout: 100 });
  const seen = watch(
    addr.ask('run', (ctx) => {
      const first = ctx.criticalSection((): Promise<unknown> => second);
      const second = ctx.criticalSection(() => {});
      return first;
    }),
  );
  await elapse(100);
  expect(seen.error).toMatchObject({ code: 'TIMEOUT' });
});

test('a stop waits for the running section, and no other runs during the stopping hook', async () => {
  const [work, stopping] = [gate(), gate()];
  const { addr, ctx, log } = await runningProbe({ stopping: () => stopping.passed });
  void ctx.criticalSection(() => work.passed);
  const waiting = ctx.criticalSection(() => log.push('never'));
  await settle();
  void addr.stop();
  await settle();
  expect(log).toEqual([]);
  work.open();
  await settle();
  stopping.open();
  await expect(waiting).rejects.toMatchObject({ code: 'CLOSED' });
  await expect(ctx.criticalSection(() => {})).rejects.toMatchObject({ code: 'CLOSED' });
  expect(log).not.toContain('never');
});

test('looking for the holder leaves the settings of Error as they were', async () => {
  const { ctx, hold } = await runningProbe();
  const before = [Error.stackTraceLimit, Error.prepareStackTrace];
  const release = await hold();
  void ctx.criticalSection(() => {});
  release();
  expect([Error.stackTraceLimit, Error.prepareStackTrace]).toEqual(before);
});
