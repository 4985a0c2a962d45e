import { defineEvent } from 'actorwire';
import { expect, test, vi } from 'vitest';
import { Probe, RESTART, runningProbe, type Context } from '../probe.js';
import { elapse, gate, settle, testSystem, watch } from '../support.js';

const news = defineEvent<number>('news');
const job = defineEvent<(ctx: Context) => unknown>('job');

test('actors and plain code hear each other, within one system', async () => {
  const { system, ctx, log } = await runningProbe();
  const subscription = ctx.subscribe(news, 'note');
  const seen = watch(system.observe(news));
  system.publish(news, 1);
  ctx.system.publish(news, 2);
  testSystem().system.publish(news, 0);
  subscription.unsubscribe();
  system.publish(news, 3);
  await settle();
  expect([log, seen.values]).toEqual([
    [1, 2],
    [1, 2, 3],
  ]);
  await system.shutdown();
  expect(seen.completed).toBe(true);
});

test('replay gives the last payload first', async () => {
  const { system, ctx, log } = await runningProbe();
  system.publish(news, 1);
  system.publish(news, 2);
  ctx.subscribe(news, 'note', { replay: true });
  const [replayed, plain] = [
    watch(system.observe(news, { replay: true })),
    watch(system.observe(news)),
  ];
  system.publish(news, 3);
  await settle();
  expect([log, replayed.values, plain.values]).toEqual([[2, 3], [2, 3], [3]]);
});

test('a subscription lasts across a restart, and ends with its actor', async () => {
  vi.useFakeTimers();
  const started = (ctx: Context) => void ctx.subscribe(news, 'note');
  const { system, addr, log, deadLetters } = await runningProbe(
    { started },
    { supervision: RESTART },
  );
  addr.tell('fail');
  await settle();
  system.publish(news, 1);
  await elapse(100);
  system.publish(news, 2);
  await addr.stop({ drain: true });
  system.publish(news, 3);
  expect([log, deadLetters]).toEqual([['stopped', 'started', 1, 2, 'stopping', 'stopped'], []]);
});

test('an observer that publishes, subscribes or throws disturbs no other', () => {
  const { system, errors } = testSystem();
  let late: ReturnType<typeof watch<number>> | undefined;
  system.observe(news).subscribe((n) => {
    if (n > 1) throw new Error('boom');
    system.publish(news, 2);
    late = watch(system.observe(news, { replay: true }));
  });
  const seen = watch(system.observe(news));
  system.publish(news, 1);
  expect([seen.values, late?.values, errors.length]).toEqual([[1, 2], [1, 2], 1]);
});

test('publishAndWait waits for each subscriber, except one that stops', async () => {
  const { system, addr, ctx, hold } = await runningProbe();
  ctx.subscribe(job, 'run');
  (await system.spawn(() => new Probe()).ask('context')).subscribe(job, 'run');
  await hold();
  const [work, done] = [gate(), vi.fn()];
  void system.publishAndWait(job, () => work.passed).then(done);
  await addr.terminate();
  await settle();
  expect(done).not.toHaveBeenCalled();
  work.open();
  await settle();
  expect(done).toHaveBeenCalled();
});

test('publishAndWait rejects with the error of one subscriber, or all of several', async () => {
  const { system, ctx } = await runningProbe();
  await system.publishAndWait(news, 0);
  ctx.subscribe(news, 'fail');
  await expect(system.publishAndWait(news, 1)).rejects.toBe(1);
  (await system.spawn(() => new Probe()).ask('context')).subscribe(news, 'fail');
  await expect(system.publishAndWait(news, 2)).rejects.toMatchObject({ cause: { errors: [2, 2] } });
});

const replaying = (ctx: Context) => void ctx.subscribe(news, 'note', { replay: true });

test.each([0, 2000])('a restart replays a payload once, behind %i tells', async (backlog) => {
  vi.useFakeTimers();
  const { system, addr, log } = await runningProbe(
    { started: replaying },
    { supervision: RESTART },
  );
  addr.tell('fail');
  for (let i = 0; i < backlog; i++) addr.tell('context');
  system.publish(news, 7);
  await elapse(100);
  expect(log.splice(0)).toEqual(['stopped', 'started', 7]);
  addr.tell('fail');
  await elapse(200);
  expect(log).toEqual(['stopped', 'started', 7]);
});

test('a replay that a failed start left queued is not repeated', async () => {
  vi.useFakeTimers();
  let starts = 0;
  const { system, addr, log } = await runningProbe(
    {
      started(ctx) {
        replaying(ctx);
        if (starts++ === 1) throw new Error('boom');
      },
    },
    { supervision: RESTART },
  );
  await system.publishAndWait(news, 7);
  addr.tell('fail');
  await elapse(100);
  await elapse(200);
  expect(log).toEqual([7, 'stopped', 'started', 'stopped', 'started', 7]);
});
