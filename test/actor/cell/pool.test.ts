import { defineKey, type SpawnOptions } from 'actorwire';
import { NEVER } from 'rxjs';
import { expect, test, vi } from 'vitest';
import { Probe, RESTART } from '../probe.js';
import { elapse, gate, settle, testSystem, watch } from '../support.js';

function setUp(options?: SpawnOptions<Probe>) {
  const { system, ...rest } = testSystem();
  const log: unknown[] = [];
  const pool = system.spawnPool(2, () => new Probe(log), options);
  const who = () => pool.ask('run', (ctx) => ctx.self.name);
  const occupy = async () => {
    const work = gate();
    pool.tell('run', () => work.passed);
    await settle();
    return work.open;
  };
  return { system, pool, log, who, occupy, ...rest };
}

test('a pool is named after its class, and found by its key', async () => {
  const key = defineKey<Probe>('probes');
  const { system, pool, who } = setUp({ key });
  await settle();
  expect([pool.name, await who(), await who()]).toEqual(['Probe', 'Probe/1', 'Probe/2']);
  expect(system.lookup(key)).toBe(pool);
  expect(setUp({ name: 'db' }).pool.name).toBe('db');
});

test('mail waits in one queue for whichever member is idle first', async () => {
  const { pool, who, occupy } = setUp({ capacity: 3 });
  await occupy();
  const releaseSecond = await occupy();
  const asks = Promise.all([who().then(), who().then(), who().then()]);
  expect(() => pool.trySend('note', 1)).toThrow('full');
  releaseSecond();
  expect(await asks).toEqual(['Probe/2', 'Probe/2', 'Probe/2']);
});

test('a stream does not occupy a member, and a wait does', async () => {
  const { pool, who } = setUp();
  await settle();
  pool.tell('run', (ctx) => void ctx.wait(NEVER));
  pool.tell('run', () => NEVER);
  expect(await Promise.all([who(), who()])).toEqual(['Probe/2', 'Probe/2']);
});

test('a queued ask can be cancelled, or times out naming a holder', async () => {
  vi.useFakeTimers();
  const { pool, log, who, occupy } = setUp({ askTimeout: 50 });
  const releases = [await occupy(), await occupy()];
  watch(pool.ask('note', 'never')).cancel();
  const asked = watch(who());
  await elapse(50);
  expect(String(asked.error)).toContain('no idle member ("Probe/1" is held by "run")');
  for (const release of releases) release();
  await settle();
  expect(log).not.toContain('never');
});

test('the others take the mail while a member restarts', async () => {
  vi.useFakeTimers();
  const { pool, who } = setUp({ supervision: RESTART });
  await settle();
  pool.tell('fail');
  expect(await Promise.all([who(), who()])).toEqual(['Probe/2', 'Probe/2']);
  await elapse(100);
  expect(await Promise.all([who(), who()])).toContain('Probe/1');
});

test('a pool stops with its last member, or when one escalates', async () => {
  const cause = new Error('boom');
  const { pool, who } = setUp({ supervision: 'stop' });
  pool.tell('fail', cause);
  expect(await who()).toBe('Probe/2');
  pool.tell('fail', cause);
  await expect(who()).rejects.toMatchObject({ code: 'CLOSED', cause });
  const escalating = setUp({ supervision: 'escalate' });
  escalating.pool.tell('fail');
  await settle();
  expect(escalating.pool.state).toBe('stopped');
});

test.each([false, true])('a stop with drain %s waits for busy members', async (drain) => {
  const { pool, log, occupy, deadLetters } = setUp();
  const releases = [await occupy(), await occupy()];
  pool.tell('note', 'queued');
  void pool.stop({ drain });
  for (const release of releases) {
    await settle();
    expect(pool.state).not.toBe('stopped');
    release();
  }
  await settle();
  expect([pool.state, log.includes('queued'), deadLetters.length]).toEqual([
    'stopped',
    drain,
    drain ? 0 : 1,
  ]);
});

test.each([true, false])('a drain waits out restarts only for mail (%s)', async (hasMail) => {
  vi.useFakeTimers();
  const { pool, log } = setUp({ supervision: RESTART });
  pool.tell('fail');
  pool.tell('fail');
  await settle();
  if (hasMail) pool.tell('note', 'queued');
  void pool.stop({ drain: true });
  await elapse(hasMail ? 100 : 0);
  expect([pool.state, log.includes('queued'), vi.getTimerCount()]).toEqual(['stopped', hasMail, 0]);
});

test('shutdown keeps other actors up for the last mail of a pool', async () => {
  const { system, pool, deadLetters } = setUp();
  const other = system.spawn(() => new Probe());
  const asked = watch(pool.ask('run', () => settle().then(() => other.ask('run', () => 'up'))));
  await system.shutdown();
  expect([asked.values, deadLetters]).toEqual([['up'], []]);
});

test('a factory that throws, or a bad size, leaves nothing running', async () => {
  const { system } = testSystem();
  let built = 0;
  const factory = () => {
    if (++built === 2) throw new Error('boom');
    return new Probe();
  };
  expect(() => system.spawnPool(2, factory)).toThrow('boom');
  expect(() => system.spawnPool(1.5, factory)).toThrow('size must be');
  await settle();
  expect(watch(system.inspect()).values).toEqual([[]]);
});
