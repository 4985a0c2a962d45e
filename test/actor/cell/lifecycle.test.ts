import { Actor } from 'actorwire';
import { finalize, NEVER } from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import { Probe, RESTART, runningProbe, spawnProbe } from '../probe.js';
import { elapse, gate, runProgram, settle, testSystem, watch } from '../support.js';

const closed = { code: 'CLOSED' };
const boom = new Error('boom');

describe('starting', () => {
  test('each async hook is awaited, and the state follows', async () => {
    const [started, stopping, stopped] = [gate(), gate(), gate()];
    const { addr, log } = spawnProbe({
      started: () => started.passed,
      stopping: () => stopping.passed,
      stopped: () => stopped.passed,
    });
    const states = watch(addr.state$);
    addr.tell('note', 'mail');
    await settle();
    expect([addr.state, log]).toEqual(['starting', ['started']]);
    started.open();
    await settle();
    const outcome = addr.stop();
    await settle();
    expect([addr.state, log]).toEqual(['stopping', ['started', 'mail', 'stopping']]);
    stopping.open();
    await settle();
    expect([addr.state, log.at(-1)]).toEqual(['stopping', 'stopped']);
    stopped.open();
    expect(await outcome).toBe(true);
    expect(states.values).toEqual(['starting', 'running', 'stopping', 'stopped']);
    expect(states.completed).toBe(true);
    expect(watch(addr.state$)).toMatchObject({ values: ['stopped'], completed: true });
  });

  test('a failed start stops the actor, and its askers learn why', async () => {
    const { addr, log, errors } = spawnProbe({ started: () => Promise.reject(boom) });
    await expect(addr.ask('note', 1)).rejects.toMatchObject({ ...closed, cause: boom });
    await settle();
    expect(log).toEqual(['started', 'stopped']);
    expect(errors).toMatchObject([{ cause: boom }]);
  });

  test('a stop waits for started; terminate before it runs no hook', async () => {
    const started = gate();
    const { addr, log } = spawnProbe({ started: () => started.passed });
    const outcome = addr.stop();
    await settle();
    expect(log).toEqual(['started']);
    started.open();
    await outcome;
    expect(log).toEqual(['started', 'stopping', 'stopped']);
    const other = spawnProbe();
    await other.addr.terminate();
    expect(other.log).toEqual([]);
  });

  test('terminate during started is final, however that ends', async () => {
    const started = gate();
    const { addr, log } = spawnProbe({ started: () => started.passed }, { supervision: RESTART });
    await settle();
    await addr.terminate();
    started.fail(boom);
    await settle();
    expect([addr.state, log]).toEqual(['stopped', ['started', 'stopped']]);
  });

  test('a factory must give a new actor, whose constructor has no context', () => {
    class Eager extends Actor<Eager> {
      self: unknown = this.ctx.self;
    }
    const { system } = testSystem();
    const probe = new Probe();
    system.spawn(() => probe);
    expect(() => system.spawn(() => probe)).toThrow('a new instance');
    expect(() => system.spawn(() => new Eager())).toThrow('Use started()');
  });
});

describe('stop', () => {
  test('lets the running turn end, and turns the queue into dead letters', async () => {
    const { addr, log, hold, deadLetters } = await runningProbe();
    const release = await hold();
    addr.tell('note', 1);
    const outcome = addr.stop();
    await settle();
    expect(log).toEqual([]);
    release();
    await outcome;
    expect(log).toEqual(['stopping', 'stopped']);
    expect(deadLetters).toMatchObject([{ args: [1] }]);
  });

  test('with drain handles what was queued before it', async () => {
    const { addr, log, deadLetters } = await runningProbe();
    addr.tell('note', 1);
    const outcome = addr.stop({ drain: true });
    addr.tell('note', 2);
    await outcome;
    expect(log).toEqual([1, 'stopping', 'stopped']);
    expect(deadLetters).toMatchObject([{ args: [2] }]);
  });

  test('may be refused, which loses no mail', async () => {
    const { addr, log } = await runningProbe({ stopping: async () => false });
    const states = watch(addr.state$);
    addr.tell('note', 1);
    expect(await Promise.all([addr.stop(), addr.stop()])).toEqual([false, false]);
    await settle();
    expect(log).toEqual(['stopping', 1]);
    expect(states.values).toEqual(['running', 'stopping', 'running']);
  });

  test('that was refused does not come back when its drain ends', async () => {
    vi.useFakeTimers();
    const { addr, log } = await runningProbe({ stopping: () => false }, { supervision: RESTART });
    addr.tell('fail');
    const outcomes = Promise.all([addr.stop({ drain: true }), addr.stop()]);
    await elapse(100);
    expect(await outcomes).toEqual([false, false]);
    expect([addr.state, log]).toEqual(['running', ['stopping', 'stopped', 'started']]);
  });

  test('fails open streams, and survives hooks that throw', async () => {
    const raise = () => Promise.reject(boom);
    const hooks = { stopping: raise, stopped: raise };
    const { addr, errors } = await runningProbe(hooks, { supervision: RESTART });
    const stream = watch(addr.ask('run', () => NEVER));
    expect(await addr.stop({ drain: true })).toBe(true);
    expect(stream.error).toMatchObject(closed);
    expect(errors).toMatchObject([{ cause: boom }, { cause: boom }]);
  });

  test('terminates at its deadline an actor that awaits its own stop', async () => {
    vi.useFakeTimers();
    const { addr, errors } = await runningProbe();
    const asked = watch(addr.ask('run', (ctx) => ctx.self.stop({ timeout: 100 })));
    await elapse(100);
    expect([addr.state, asked.error]).toMatchObject(['stopped', closed]);
    expect(errors).toMatchObject([{ code: 'TIMEOUT', message: expect.stringContaining('"run"') }]);
  });
});

describe('terminate', () => {
  test('waits for no promise, aborts its signal and skips stopping', async () => {
    const { addr, log } = await runningProbe();
    let signal: AbortSignal | undefined;
    const asked = watch(addr.ask('run', (ctx) => ((signal = ctx.signal), gate().passed)));
    await settle();
    await addr.terminate();
    expect([asked.error, signal?.aborted, log]).toMatchObject([closed, true, ['stopped']]);
  });

  test('can be awaited by a handler', async () => {
    const { addr, log } = await runningProbe();
    addr.tell('run', async (ctx) => log.push(await ctx.self.terminate().then(() => 'after')));
    addr.tell('note', 'never');
    await settle();
    expect(log).toEqual(['stopped', 'after']);
  });

  test('overrules a stopping hook that is about to refuse', async () => {
    const verdict = gate<boolean>();
    const { addr } = await runningProbe({ stopping: () => verdict.passed });
    const outcome = addr.stop();
    await settle();
    await addr.terminate();
    verdict.open(false);
    await settle();
    expect([await outcome, addr.state]).toEqual([true, 'stopped']);
  });
});

describe('subscribers that call back', () => {
  test('one that terminates on stopping keeps the hook from running', async () => {
    const { addr, log } = await runningProbe();
    addr.state$.subscribe((state) => state === 'stopping' && addr.terminate());
    await addr.stop();
    expect(log).toEqual(['stopped']);
  });

  test('do not change the order of states for the others', async () => {
    const { addr } = await runningProbe({}, { supervision: RESTART });
    addr.state$.subscribe((state) => state === 'restarting' && addr.terminate());
    const states = watch(addr.state$);
    addr.tell('fail');
    await settle();
    expect(states.values).toEqual(['running', 'restarting', 'stopping', 'stopped']);
  });

  test('an asker that terminates as a restart cuts it off still waits for stopped', async () => {
    const stopped = gate();
    const { addr } = await runningProbe(
      { stopped: () => stopped.passed },
      { supervision: RESTART },
    );
    const states = watch(addr.state$);
    addr.ask('run', () => NEVER).subscribe({ error: () => addr.terminate() });
    addr.tell('fail');
    await settle();
    expect(states.values).toEqual(['running', 'stopping']);
    stopped.open();
    await settle();
    expect(addr.state).toBe('stopped');
  });

  test('a teardown that throws does not keep a stop from resolving', async () => {
    const { addr, errors } = await runningProbe();
    const raise = () => {
      throw boom;
    };
    addr.state$.pipe(finalize(raise)).subscribe();
    expect(await addr.stop()).toBe(true);
    expect(errors).toMatchObject([{ code: 'FAILED' }]);
  });
});

describe('children', () => {
  test('drain and stop before their parent, and cannot refuse', async () => {
    const { addr, ctx, log } = await runningProbe();
    const child = ctx.spawnChild(() => new Probe(log, { stopping: () => false }, 'child '));
    const work = gate();
    child.tell('run', () => work.passed);
    child.tell('note', 'queued');
    await settle();
    const outcome = addr.stop();
    await settle();
    work.open();
    await outcome;
    expect(log).toEqual([
      'child started',
      'stopping',
      'queued',
      'child stopping',
      'child stopped',
      'stopped',
    ]);
    expect(() => ctx.spawnChild(() => new Probe())).toThrow(expect.objectContaining(closed));
  });

  test('are terminated with their parent, however busy', async () => {
    const { addr, ctx } = await runningProbe();
    const child = ctx.spawnChild(() => new Probe());
    const grandchild = (await child.ask('context')).spawnChild(() => new Probe());
    grandchild.tell('run', () => gate().passed);
    await settle();
    await addr.terminate();
    expect([child.state, grandchild.state]).toEqual(['stopped', 'stopped']);
  });
});

describe('shutdown', () => {
  test('follows queued mail from actor to actor, then overrules refusals', async () => {
    const { system, addr, log, deadLetters } = await runningProbe({ stopping: () => false });
    let send = () => addr.tell('note', 'arrived');
    for (let hop = 0; hop < 4; hop++) {
      const [relay, next] = [system.spawn(() => new Probe()), send];
      send = () => relay.tell('run', () => settle().then(next));
    }
    send();
    await system.shutdown();
    expect([log, deadLetters]).toEqual([['arrived', 'stopping', 'stopped'], []]);
    expect(() => system.spawn(() => new Probe())).toThrow(expect.objectContaining(closed));
  });

  test('terminates what is stuck at its deadline, and leaves no timer', async () => {
    vi.useFakeTimers();
    const { system, addr, ctx, hold, errors } = await runningProbe();
    const child = ctx.spawnChild(() => new Probe([], { stopped: () => gate().passed }));
    ctx.runInterval(10, () => {});
    await hold();
    const asked = watch(addr.ask('note', 1));
    const done = vi.fn();
    void system.shutdown({ timeout: 1000 }).then(done);
    await elapse(999);
    expect(done).not.toHaveBeenCalled();
    await elapse(1);
    expect(done).toHaveBeenCalled();
    expect([addr.state, child.state, asked.error]).toMatchObject(['stopped', 'stopped', closed]);
    expect(errors).toMatchObject([{ code: 'TIMEOUT' }]);
    expect(vi.getTimerCount()).toBe(0);
  });

  test('reports all that is stuck in one short error', async () => {
    vi.useFakeTimers();
    const { system, errors } = testSystem();
    for (let n = 0; n < 25; n++) system.spawn(() => new Probe()).tell('run', () => gate().passed);
    void system.shutdown({ timeout: 100 });
    await elapse(100);
    const message = expect.stringMatching(/within 100 ms: "Probe" is held by "run";.* and 15 more/);
    expect(errors).toMatchObject([{ code: 'TIMEOUT', message }]);
  });

  test('does not wait out the backoff of an actor with no mail', async () => {
    vi.useFakeTimers();
    const { system, addr, errors } = await runningProbe({}, { supervision: RESTART });
    addr.tell('fail');
    await settle();
    await system[Symbol.asyncDispose]();
    expect([addr.state, errors.length, vi.getTimerCount()]).toEqual(['stopped', 1, 0]);
  });

  test.each([
    ['counter.ts', ['3']],
    ['busy-system.ts', ['shut down']],
  ])('lets the process of %s exit by itself', async (file, lines) => {
    expect(await runProgram(new URL(`../fixtures/${file}`, import.meta.url))).toEqual(lines);
  });
});

test('a stop that runs out of time names the child that held it up', async () => {
  class Child extends Actor<Child> {
    protected override started() {
      return gate().passed;
    }
  }
  class Parent extends Actor<Parent> {
    protected override started() {
      this.ctx.spawnChild(() => new Child());
    }
  }
  vi.useFakeTimers();
  const { system, errors } = testSystem();
  void system.spawn(() => new Parent()).stop({ timeout: 100 });
  await elapse(100);

  expect(errors[0]?.message).toContain('"Parent" is stopping; "Child" is held by "started"');
});

describe('a concurrent handler that is cut short', () => {
  test.each(['shutdown', 'restart'])('by a %s is reported if it was told', async (how) => {
    const { system, addr, deadLetters, errors } = await runningProbe({}, { supervision: RESTART });
    addr.tell('run', () => NEVER);
    await (how === 'shutdown' ? system.shutdown() : addr.ask('fail').catch(() => {}));
    await settle();
    const report = { ...closed, message: expect.stringContaining('before "run" had ended') };
    expect([errors, deadLetters]).toMatchObject([[report], []]);
  });

  test('is not reported if it was asked for, cancelled or spawned', async () => {
    const { system, addr, ctx, errors } = await runningProbe();
    const stream = watch(addr.ask('run', () => NEVER));
    const left = watch(addr.ask('run', () => NEVER));
    ctx.spawn(NEVER);
    ctx.notify('run', () => NEVER);
    await settle();
    left.cancel();
    await system.shutdown();
    expect([stream.error, errors]).toMatchObject([closed, []]);
  });
});
