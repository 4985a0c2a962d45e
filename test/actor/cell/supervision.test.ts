import { NEVER, Subject } from 'rxjs';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { Probe, RESTART, runningProbe, spawnProbe, type Context } from '../probe.js';
import { elapse, gate, settle, testSystem, watch } from '../support.js';

const boom = new Error('boom');
beforeEach(() => void vi.useFakeTimers());

describe('restart', () => {
  test('builds a fresh instance, keeps the mail, and drops timers, streams and children', async () => {
    const { addr, ctx, log } = await runningProbe({}, { supervision: RESTART });
    const states = watch(addr.state$);
    const source = new Subject();
    ctx.addStream(source, { next: () => log.push('item') });
    ctx.runInterval(10, () => log.push('tick'));
    const child = ctx.spawnChild(() => new Probe());
    const stream = watch(addr.ask('run', () => NEVER));
    const failed = watch(addr.ask('fail', boom));
    ctx.notify('note', 'notified');
    source.next(1);
    addr.tell('note', 'kept');
    await elapse(1000);
    expect(log).toEqual(['stopped', 'started', 'kept']);
    expect(await addr.ask('context')).not.toBe(ctx);
    expect([failed.error, stream.error]).toMatchObject([boom, { code: 'CLOSED', cause: boom }]);
    expect([source.observed, child.state]).toEqual([false, 'stopped']);
    expect(states.values).toEqual(['running', 'restarting', 'starting', 'running']);
  });

  test('backs off, and stops at the limit', async () => {
    const { addr, errors } = await runningProbe(
      {},
      { supervision: { ...RESTART, maxRestarts: 3 } },
    );
    for (const wait of [100, 200, 400]) {
      addr.tell('fail');
      await elapse(wait - 1);
      expect(addr.state).toBe('restarting');
      await elapse(1);
      expect(addr.state).toBe('running');
    }
    addr.tell('fail', boom);
    await expect(addr.ask('note', 1)).rejects.toMatchObject({ code: 'CLOSED', cause: boom });
    expect(errors.at(-1)?.message).toContain('maxRestarts');
  });

  test('forgets restarts that lie further back than within', async () => {
    const supervision = { ...RESTART, maxRestarts: 1, period: 500 };
    const { addr } = await runningProbe({}, { supervision });
    for (let round = 0; round < 3; round++) {
      addr.tell('fail');
      await elapse(100);
      expect(addr.state).toBe('running');
      await elapse(400);
    }
  });

  test('tries again after a start or a constructor that fails', async () => {
    const { system, errors } = testSystem();
    let built = 0;
    const factory = () => {
      if (++built === 2) throw boom;
      return new Probe([], { started: () => (built === 1 ? Promise.reject(boom) : undefined) });
    };
    const asked = watch(system.spawn(factory, { supervision: RESTART }).ask('note', 1));
    await elapse(100);
    await elapse(200);
    expect([asked.completed, built, errors.length]).toEqual([true, 3, 2]);
  });

  test('waits for the running turn or section', async () => {
    const { ctx, log } = await runningProbe({}, { supervision: RESTART });
    const work = gate();
    void ctx.criticalSection(() => work.passed);
    const waiting = ctx.criticalSection(() => log.push('never'));
    ctx.spawn(Promise.reject(boom));
    await elapse(1000);
    expect(log).toEqual([]);
    work.open();
    await expect(waiting).rejects.toMatchObject({ code: 'CLOSED' });
    await elapse(100);
    expect(log).toEqual(['stopped', 'started']);
  });

  test.each(['stop', 'terminate'] as const)(
    'is called off by %s during the backoff',
    async (how) => {
      const { addr, log, deadLetters } = await runningProbe({}, { supervision: RESTART });
      addr.tell('fail');
      addr.tell('note', 1);
      await elapse(50);
      await addr[how]();
      expect([log, deadLetters.length, vi.getTimerCount()]).toEqual([['stopped'], 1, 0]);
    },
  );

  test('does not cut a drain short', async () => {
    const { addr, log } = await runningProbe({}, { supervision: RESTART });
    addr.tell('fail');
    addr.tell('note', 1);
    void addr.stop({ drain: true });
    await elapse(100);
    expect(log).toEqual(['stopped', 'started', 1, 'stopping', 'stopped']);
  });

  test('an ask that outwaits it says so', async () => {
    const { addr } = await runningProbe({}, { supervision: RESTART, askTimeout: 50 });
    addr.tell('fail');
    const asked = watch(addr.ask('note', 1));
    await elapse(50);
    expect(String(asked.error)).toContain('which is restarting');
  });
});

describe('other directives', () => {
  test('a strategy picks one for each error', async () => {
    const strategy = (error: unknown) => (error === boom ? 'stop' : 'resume');
    const { addr, log } = await runningProbe({}, { supervision: { strategy } });
    addr.tell('fail');
    addr.tell('note', 1);
    addr.tell('fail', boom);
    addr.tell('note', 2);
    await settle();
    expect(log).toEqual([1, 'stopped']);
  });

  test('a strategy that gives no directive stops the actor, and is reported', async () => {
    const { addr, errors } = await runningProbe(
      {},
      { supervision: { strategy: () => 'x' as never } },
    );
    addr.tell('fail');
    await settle();
    expect([addr.state, errors[1]?.cause]).toMatchObject(['stopped', { code: 'INVALID' }]);
  });

  test.each([
    ['resume', 'running'],
    ['restart', 'restarting'],
    ['stop', 'stopped'],
    ['escalate', 'stopped'],
  ] as const)('escalate stops a child, and leaves a parent with %s %s', async (strategy, state) => {
    const { addr, ctx, errors } = await runningProbe({}, { supervision: { ...RESTART, strategy } });
    const child = ctx.spawnChild(() => new Probe(), { supervision: 'escalate' });
    child.tell('fail');
    await settle();
    expect([child.state, addr.state, errors.length]).toEqual(['stopped', state, 1]);
  });

  test('an escalation during the start of the parent follows that start', async () => {
    const started = gate();
    const hook = (ctx: Context) => {
      ctx.spawnChild(() => new Probe(), { supervision: 'escalate' }).tell('fail');
      return started.passed;
    };
    const { addr } = spawnProbe({ started: hook }, { supervision: RESTART });
    const states = watch(addr.state$);
    await settle();
    started.open();
    await settle();
    expect(states.values).toEqual(['starting', 'restarting']);
  });

  test('a child that fails while its parent restarts does not reach further up', async () => {
    const { addr, ctx } = await runningProbe({}, { supervision: 'stop' });
    const strategy = (error: unknown) => (error === boom ? 'escalate' : 'restart');
    const parent = ctx.spawnChild(() => new Probe(), { supervision: { ...RESTART, strategy } });
    const hooks = { stopping: () => Promise.reject(boom) };
    (await parent.ask('context')).spawnChild(() => new Probe([], hooks), {
      supervision: 'escalate',
    });
    parent.tell('fail', 'other');
    await elapse(100);
    expect([addr.state, parent.state]).toEqual(['running', 'running']);
  });
});

test.each([
  { supervision: 'retry' as never },
  { supervision: { ...RESTART, maxRestarts: -1 } },
  { supervision: { ...RESTART, period: 0 } },
  { supervision: { ...RESTART, backoff: { initial: NaN } } },
  { capacity: 0.5 },
  { askTimeout: 0 },
])('refuses the options %j', (options) => {
  expect(() => spawnProbe({}, options)).toThrow(expect.objectContaining({ code: 'INVALID' }));
});

describe('a stopped hook that hangs', () => {
  test('holds a restart only until the deadline, and is reported if it fails later', async () => {
    const hook = gate();
    const { addr, errors } = await runningProbe(
      { stopped: () => hook.passed },
      { supervision: RESTART },
    );
    addr.tell('fail');
    await elapse(29_999);
    expect([addr.state, errors.length]).toEqual(['restarting', 1]);
    await elapse(1);
    hook.fail(boom);
    await elapse(100);
    expect(addr.state).toBe('running');
    expect(errors.slice(1)).toMatchObject([{ code: 'TIMEOUT' }, { cause: boom }]);
  });

  test('holds a stop that supervision chose only until the deadline', async () => {
    const { addr, errors } = await runningProbe(
      { stopped: () => gate().passed },
      { supervision: 'stop' },
    );
    addr.tell('fail');
    await elapse(30_000);
    expect([addr.state, errors[1]?.code]).toEqual(['stopped', 'TIMEOUT']);
  });

  test('leaves no timer when a stop overtakes the restart', async () => {
    const { addr } = await runningProbe({ stopped: () => gate().passed }, { supervision: RESTART });
    addr.tell('fail');
    await settle();
    void addr.stop({ timeout: 10 });
    await elapse(10);
    expect([addr.state, vi.getTimerCount()]).toEqual(['stopped', 0]);
  });
});

test.each([[['a', 'b']], [undefined], [Object.create(null)]])(
  'an error whose message is %j is reported, and the actor goes on',
  async (message) => {
    const { addr, errors } = await runningProbe();
    const cause = Object.assign(new Error(), { message });
    addr.tell('fail', cause);
    addr.tell('run', () => Promise.reject(cause));
    expect(await addr.ask('run', () => 1)).toBe(1);
    expect(errors.map((error) => error.cause === cause)).toEqual([true, true]);
  },
);
