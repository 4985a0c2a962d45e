import { ActorSystem, type ActorwireError, type DeadLetter } from 'actorwire';
import {
  memoryStore,
  spawnEntities,
  type Entities,
  type EntityOptions,
  type EntityStore,
  type EntityWrite,
} from 'actorwire/entities';
import type { Observable } from 'rxjs';
import { onTestFinished, vi } from 'vitest';
import { memoryPlacement } from '../sim/cluster/placement-driver.js';
import { PlacementServer } from '../sim/cluster/placement-server.js';
import { instantNetwork } from '../sim/cluster/placement-support.js';
import { Account, ACCOUNT, type AccountState } from './fixtures/account.js';

const { setImmediate } = globalThis;

/** Lets loads, saves and mail run to their end, also under fake timers. */
export async function settle() {
  for (let turn = 0; turn < 30; turn++) await new Promise((resolve) => setImmediate(resolve));
}

/** Moves a fake clock in steps, and lets the entities act after each. */
export async function advance(time: number, step = 500) {
  for (let left = time; left > 0; left -= step) {
    await settle();
    await vi.advanceTimersByTimeAsync(Math.min(step, left));
  }
  await settle();
}

export function useFakeClock() {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
}

export function eventually<T>(check: () => T | Promise<T>, timeout = 15_000) {
  return vi.waitFor(check, { timeout, interval: 10 });
}

export function newSystem() {
  const system = new ActorSystem();
  const errors: ActorwireError[] = [];
  const deadLetters: DeadLetter[] = [];
  system.errors$.subscribe((error) => errors.push(error));
  system.deadLetters$.subscribe((letter) => deadLetters.push(letter));
  onTestFinished(async () => {
    let hasEnded = false;
    const shutdown = system.shutdown({ timeout: 2000 }).finally(() => (hasEnded = true));
    // A shutdown that waits for its timeout would wait for good on a fake clock.
    for (let steps = 0; steps < 10 && !hasEnded && vi.isFakeTimers(); steps++) await advance(500);
    await shutdown;
  });
  /** The names of the entities that are running. */
  const running = () => {
    let names: string[] = [];
    system
      .inspect()
      .subscribe((roots) => (names = roots.flatMap((r) => r.children.map(({ name }) => name))))
      .unsubscribe();
    return names;
  };
  return { system, errors, deadLetters, running };
}

/** Accounts in a system of their own, as one process has them. */
export function openAccounts<A extends Account = Account>(
  options: Partial<EntityOptions<AccountState>> & { name?: string; factory?: () => A } = {},
) {
  const { name = 'account', factory = () => new Account(), ...rest } = options;
  const node = newSystem();
  const accounts = spawnEntities<Account>(node.system, name, factory, { ...ACCOUNT, ...rest });
  return { ...node, accounts: accounts as Entities<A> };
}

/** A store whose saves a test can hold back, fail, or make without confirming them. */
export function faultyStore(inner = memoryStore()) {
  let held: Promise<void> | undefined;
  const store = {
    ...inner,
    isDown: false,
    /** Thrown after the next save has been made. */
    errorAfterSave: undefined as unknown,
    commits: [] as (readonly EntityWrite[])[],
    loads: 0,
    hold() {
      const { promise, resolve } = deferred();
      held = promise;
      return () => ((held = undefined), resolve());
    },
    async load(keys) {
      store.loads++;
      if (store.isDown) throw new Error('The disk is gone.');
      return inner.load(keys);
    },
    async save(writes) {
      await held;
      if (store.isDown) throw new Error('The disk is gone.');
      store.commits.push(writes);
      const made = await inner.save(writes);
      const error: unknown = store.errorAfterSave;
      store.errorAfterSave = undefined;
      if (error) throw error;
      return made;
    },
  } satisfies EntityStore & Record<string, unknown>;
  return store;
}

/** Nodes that share a placement and a store in memory. Each has its own way to both. */
export function newCluster(options: Parameters<typeof openAccounts>[0] = {}) {
  const server = new PlacementServer(() => Date.now());
  const data = options.store ?? memoryStore();
  const addNode = async (own: typeof options = {}) => {
    const network = instantNetwork();
    const store = faultyStore(data);
    const placement = memoryPlacement(server, network.dial);
    const node = openAccounts({ ...options, ...own, store, placement });
    await settle();
    return { ...node, network, store };
  };
  return { data, server, addNode };
}

export async function savedState(store: EntityStore, id: string, name = 'account') {
  const [found] = await store.load([{ name, id }]);
  return found?.entity && JSON.parse(found.entity.data).state;
}

export function deferred<T = void>() {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((...ends) => ([resolve, reject] = ends));
  return { promise, resolve, reject };
}

/** Subscribes, and keeps what comes. */
export function collect<T>(source: Observable<T>) {
  const seen = { values: [] as T[], error: undefined as unknown, isComplete: false };
  const subscription = source.subscribe({
    next: (value) => seen.values.push(value),
    error: (error) => (seen.error = error),
    complete: () => (seen.isComplete = true),
  });
  return Object.assign(seen, { stop: () => subscription.unsubscribe() });
}

/** The value of each call, or the code of its error. */
export function outcomes(calls: readonly PromiseLike<unknown>[]) {
  return Promise.all(calls.map((call) => call.then(undefined, (error) => error.code ?? error)));
}

export const upTo = (count: number) => Array.from({ length: count }, (_, index) => index);
