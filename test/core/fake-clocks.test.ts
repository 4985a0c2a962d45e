import { mock } from 'node:test';
import { install } from '@sinonjs/fake-timers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Deadlines } from '../../src/core/deadlines.js';
import { runningProbe } from '../actor/probe.js';
import { gate, settle, watch } from '../actor/support.js';

const realDelay = setTimeout;

/** Each installs a fake clock. Jest's is sinon's. */
const CLOCKS = {
  vitest() {
    vi.useFakeTimers();
    return { tick: (time: number) => vi.advanceTimersByTime(time), remove: vi.useRealTimers };
  },
  sinon() {
    const clock = install({ toNotFake: ['nextTick', 'queueMicrotask'] });
    return { tick: (time: number) => clock.tick(time), remove: () => clock.uninstall() };
  },
  'node:test'() {
    mock.timers.enable();
    return { tick: (time: number) => mock.timers.tick(time), remove: () => mock.timers.reset() };
  },
};

describe.each(Object.entries(CLOCKS))("%s's clock", (_name, installClock) => {
  function fakeClock() {
    const { tick, remove } = installClock();
    let isInstalled = true;
    const removeOnce = () => void (isInstalled && ((isInstalled = false), remove()));
    onTestFinished(removeOnce);
    return { tick, remove: removeOnce };
  }

  test('installed before the import, stalls neither macrotasks nor the time slice', async () => {
    vi.resetModules();
    const clock = fakeClock();
    const { macrotask } = await import('../../src/core/env.js');
    const { onNextSlice, sliceIsSpent } = await import('../../src/core/time-slice.js');
    const turn = async () => {
      await new Promise<void>(macrotask);
      while (!sliceIsSpent());
      await new Promise<void>(onNextSlice);
      return sliceIsSpent();
    };
    expect(await turn()).toBe(false);
    clock.remove();
    expect(await turn()).toBe(false);
  });

  test('removed with a wait pending, lets that wait and later ones expire', async () => {
    const [before, after] = [gate<string>(), gate<string>()];
    const deadlines = new Deadlines<typeof before>(5, (wait) => wait.open('expired'));
    const clock = fakeClock();
    deadlines.add(before);
    clock.remove();
    deadlines.add(after);
    expect(await Promise.all([before.passed, after.passed])).toEqual(['expired', 'expired']);
  });

  test('removed while an ask waits, leaves the deadline of later asks working', async () => {
    const { addr, hold } = await runningProbe({}, { askTimeout: 5 });
    const release = await hold();
    const clock = fakeClock();
    watch(addr.ask('context'));
    await settle();
    clock.remove();
    await expect(addr.ask('context')).rejects.toMatchObject({ code: 'TIMEOUT' });
    release();
  });

  test('removed during the backoff of a restart, lets the next message start the actor', async () => {
    const { addr } = await runningProbe({}, { supervision: 'restart' });
    const clock = fakeClock();
    addr.tell('fail');
    await settle();
    clock.remove();
    expect(addr.state).toBe('restarting');
    await addr.ask('context');
    expect(addr.state).toBe('running');
  });

  test('removed during a stop that hangs, leaves a later stop its deadline', async () => {
    const { addr, hold } = await runningProbe();
    await hold();
    const clock = fakeClock();
    void addr.stop({ timeout: 5 });
    clock.remove();
    expect(await addr.stop({ timeout: 5 })).toBe(true);
  });

  test('installed with a wait pending, times later waits and that one', async () => {
    const expired: string[] = [];
    const deadlines = new Deadlines<string>(5, (name) => expired.push(name));
    deadlines.add('before');
    const clock = fakeClock();
    deadlines.add('after');
    await new Promise((resolve) => realDelay(resolve, 10));
    clock.tick(4);
    expect(expired).toEqual([]);
    clock.tick(1);
    expect(expired).toEqual(['after', 'before']);
  });
});
