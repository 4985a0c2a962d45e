import { Actor, defineKey } from 'actorwire';
import { expect, test, vi } from 'vitest';
import { Probe, runningProbe } from '../probe.js';
import { testSystem } from '../support.js';

test('a singleton is lazy, one per system, supervised, and replaced after a stop', async () => {
  const built = vi.fn();
  class Counter extends Actor<Counter> {
    #count = built() ?? 0;
    add(n: number) {
      if (n < 0) throw new Error('negative');
      return (this.#count += n);
    }
  }
  const { system, ctx } = await runningProbe();
  expect(built).not.toHaveBeenCalled();
  const counter = system.singleton(Counter);
  expect(ctx.system.singleton(Counter)).toBe(counter);
  expect(testSystem().system.singleton(Counter)).not.toBe(counter);
  counter.tell('add', 5);
  counter.tell('add', -1);
  expect(await counter.ask('add', 1)).toBe(1);
  await counter.stop();
  expect(await system.singleton(Counter).ask('add', 2)).toBe(2);
});

test('a key finds its actor from inside and outside until it stops', async () => {
  const key = defineKey<Probe>('probe');
  const { system, ctx } = await runningProbe();
  expect(system.lookup(key)).toBeUndefined();
  const child = ctx.spawnChild(() => new Probe(), { key });
  expect(system.lookup(key)).toBe(child);
  expect(ctx.system.lookup(key)).toBe(child);
  expect(system.lookup(defineKey('probe'))).toBeUndefined();
  const factory = vi.fn(() => new Probe());
  expect(() => system.spawn(factory, { key })).toThrow('The key "probe" is taken');
  expect(factory).not.toHaveBeenCalled();
  await child.stop();
  expect(system.lookup(key)).toBeUndefined();
  expect(system.spawn(factory, { key })).toBe(system.lookup(key));
});
