/* Every place where work waits has a row in PLACES. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { defineEvent, pipelineService, toReply } from 'actorwire';
import { EMPTY, NEVER, Subject, take, type Observable } from 'rxjs';
import { expect, test } from 'vitest';
import { Deadlines } from '../../src/core/deadlines.js';
import { onNextSlice, sliceIsSpent } from '../../src/core/time-slice.js';
import { channelPlaces } from '../server/context-places.js';
import { entityPlaces } from '../entities/context-places.js';
import { servicePlaces } from '../service/context-places.js';
import { Probe, runningProbe, spawnProbe, type Context } from '../actor/probe.js';
import { gate, settle, testSystem } from '../actor/support.js';

const CALLERS = ['ann', 'bob', 'cy'];
const storage = new AsyncLocalStorage<string>();

/** Whose context the running code is in. */
const who = () => storage.getStore();

/**
 * Sets up something that all callers share, and gives the call that each of them makes at once.
 * A call resolves to what `who()` gave wherever its work ran: one value, or an array of them.
 */
type Place = () => Call | Promise<Call>;
type Call = (caller: string) => PromiseLike<unknown>;

/** The values of an answer, and `who()` at each value and at its end. `await` would hide a leak. */
function answered(answer: Observable<unknown>) {
  return new Promise<unknown[]>((resolve) => {
    const seen: unknown[] = [];
    const end = () => resolve([...seen, who()]);
    answer.subscribe({ next: (value) => seen.push(value, who()), error: end, complete: end });
  });
}

const CORE: Record<string, Place> = {
  'a shared timer': () => {
    const deadlines = new Deadlines<() => void>(1, (expire) => expire());
    return () => new Promise((resolve) => deadlines.add(() => resolve(who())));
  },
  'the next time slice': () => () => {
    while (!sliceIsSpent());
    return new Promise((resolve) => onNextSlice(() => resolve(who())));
  },
  'a reply that a shared signal aborts': () => {
    const signal = AbortSignal.timeout(1);
    return () => answered(toReply(() => NEVER).with({ signal }));
  },
};

const slowly = async () => [who(), await settle().then(who)];
const later = (action: () => unknown) => void settle().then(action);

const ACTORS: Record<string, Place> = {
  'a mailbox': () => {
    const { addr } = spawnProbe();
    return () => answered(addr.ask('run', who));
  },
  'a tell behind a long backlog': () => {
    const { addr } = spawnProbe();
    for (let n = 0; n < 2000; n++) addr.tell('context');
    return () => new Promise((resolve) => addr.tell('run', () => resolve(who())));
  },
  'the scheduler that separate systems share': () => () =>
    answered(spawnProbe().addr.ask('run', who)),
  'a held mailbox': () => {
    const { addr } = spawnProbe();
    return async () => (await answered(addr.ask('run', slowly))).flat();
  },
  'an answer from a shared stream': () => {
    const [{ addr }, source] = [spawnProbe(), new Subject<void>()];
    later(() => (source.next(), source.complete()));
    return async () => (await answered(addr.ask('run', () => source))).slice(1);
  },
  "an ask's deadline": async () => {
    const { addr, hold } = await runningProbe({}, { askTimeout: 1 });
    await hold();
    return () => answered(addr.ask('context'));
  },
  'mail that a stop refuses or interrupts': () => {
    const { addr } = spawnProbe();
    later(() => addr.terminate());
    return () => answered(addr.ask('run', () => gate().passed));
  },
  'a wait for room in a mailbox': async () => {
    const { addr, hold } = await runningProbe({}, { capacity: 1 });
    later(await hold());
    addr.tell('context');
    return async () => (await answered(addr.service('note').ready())).slice(1);
  },
  'a pool': () => {
    const pool = testSystem().system.spawnPool(2, () => new Probe());
    return async () => (await answered(pool.ask('run', slowly))).flat();
  },
  'a broker': async () => {
    const [{ system, ctx }, event] = [await runningProbe(), defineEvent<() => void>('event')];
    ctx.subscribe(event, 'run');
    return () => new Promise((resolve) => system.publish(event, () => resolve(who())));
  },
  "a broker's replay": () => async () => {
    const [{ system, ctx }, event] = [await runningProbe(), defineEvent<() => void>('event')];
    const seen = new Promise((resolve) => system.publish(event, () => resolve(who())));
    storage.run('a subscriber', () => ctx.subscribe(event, 'run', { replay: true }));
    return seen;
  },
  'a payload that is published during another': () => (caller) => {
    const [{ system }, event] = [testSystem(), defineEvent<() => void>('event')];
    const payloads = system.observe(event);
    payloads.subscribe((payload) => payload());
    return new Promise((resolve) => {
      const publish = () => system.publish(event, () => resolve(who()));
      payloads.pipe(take(1)).subscribe(() => storage.run(caller, publish));
      storage.run('another publisher', () => system.publish(event, () => {}));
    });
  },
  'a critical section': async () => {
    const { ctx } = await runningProbe();
    return () => ctx.criticalSection(slowly);
  },
  'a nested critical section': () => async (caller) => {
    const { addr } = spawnProbe();
    const nest = (ctx: Context) => {
      void ctx.criticalSection(settle);
      return storage.run(caller, () => ctx.criticalSection(who));
    };
    return await storage.run('the holder', async () => await addr.ask('run', nest));
  },
  'ctx.notify, ctx.spawn and ctx.wait': async () => {
    const { ctx } = await runningProbe();
    const starts = [(run: () => void) => ctx.notify('run', run), ctx.spawn, ctx.wait];
    return () =>
      Promise.all(starts.map((start) => new Promise((end) => start.call(ctx, () => end(who())))));
  },
  'an item of an added stream': async () => {
    const [{ ctx }, items] = [await runningProbe(), new Subject<() => void>()];
    ctx.addStream(items, { next: (item) => item() });
    return () => new Promise((resolve) => items.next(() => resolve(who())));
  },
  'a pipeline': () => {
    const [written, answers] = [[] as unknown[], new Subject<unknown>()];
    const write = () => written.push(who());
    const pipeline = pipelineService(testSystem().system, { write, answers });
    later(() => written.forEach((writer) => answers.next(writer)));
    return () => answered(pipeline.call(undefined));
  },
};

const PLACES: Record<string, Place> = {
  ...CORE,
  ...servicePlaces(who, answered),
  ...ACTORS,
  ...channelPlaces(who, answered),
  ...entityPlaces(who, answered),
};

test.each(Object.entries(PLACES))("%s keeps each caller's context", async (_name, setUp) => {
  const call = await storage.run('whoever set it up', setUp);
  const seen = await Promise.all(
    CALLERS.map((caller) => storage.run(caller, async () => await call(caller))),
  );
  expect(seen.map((stores) => [...new Set([stores].flat())])).toEqual(
    CALLERS.map((caller) => [caller]),
  );
});

test("an actor's hooks and timers run in no caller's context", async () => {
  const seen = new Set<string>();
  const note = (what: string) => () => void seen.add(`${what} as ${who()}`);
  await storage.run('ann', async () => {
    const { addr } = spawnProbe(
      { started: note('started'), stopping: note('stopping'), stopped: note('stopped') },
      { supervision: { strategy: 'restart', backoff: { max: 1 } } },
    );
    await addr.ask('run', (ctx) => {
      ctx.runLater(0, note('runLater'));
      ctx.notifyLater(0, 'run', note('notifyLater'));
      ctx.runInterval(1, note('runInterval'));
      ctx.addStream(EMPTY, { next: () => {}, finished: note('finished') });
    });
    while (seen.size < 5) await addr.ask('context').then(settle);
    addr.tell('fail');
    await addr.ask('context');
    await addr.stop();
    await (await runningProbe({ stopped: note('terminated') })).addr.terminate();
  });
  const hooks = 'finished notifyLater runInterval runLater started stopped stopping terminated';
  expect([...seen].sort()).toEqual(hooks.split(' ').map((hook) => `${hook} as undefined`));
});
