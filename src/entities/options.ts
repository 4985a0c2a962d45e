import type { $ZodType } from 'zod/v4/core';
import type { SpawnOptions } from '../actor/index.js';
import { Supervisor } from '../actor/cell/supervisor.js';
import { createBackoff, type Backoff, type BackoffOptions } from '../core/backoff.js';
import { heapShare } from '../core/heap.js';
import {
  checkCount,
  checkOption,
  checkPeriod,
  checkTimeout,
  type Resolved,
} from '../core/options.js';
import type { EntityPlacement } from './cluster/placement.js';
import { Indexes, type IndexValue } from './indexes.js';
import type { OnceOptions } from './once-records.js';
import { isVersion, StateCodec } from './state-codec.js';
import { defaultStore } from './stores/memory.js';
import type { EntityStore } from './stores/store.js';

type ActorOptions = Pick<SpawnOptions<never>, 'askTimeout' | 'supervision'>;

/** How entities try the saved messages and timers that they receive. */
export interface DeliveryOptions {
  /**
   * A message is parked once this many attempts have failed.
   * @default 20
   */
  readonly maxAttempts?: number | undefined;
  /**
   * The pause before each further attempt.
   * @default { initial: 500, max: 60_000 }
   */
  readonly backoff?: BackoffOptions | undefined;
}

/** How to run and save the entities of one name. */
export interface EntityOptions<State, Values = Record<string, IndexValue>> extends ActorOptions {
  /** Every state must fit it. It may hold what a channel's messages may. */
  readonly state: $ZodType<State>;
  /** The state of an entity that has saved none. */
  readonly initial: (id: string) => State;
  /**
   * Raise it when the meaning of a saved state changes. A state of a higher version is refused.
   * @default 0
   */
  readonly version?: number | undefined;
  /**
   * Makes a state from a saved one that has a lower `version` or does not fit the schema. It gets that
   * state in its JSON form, and its version. What it gives is saved at once. Without it, calls to an
   * entity whose state does not fit fail with `INVALID`.
   */
  readonly migrate?: ((saved: unknown, id: string, version: number) => unknown) | undefined;
  /**
   * What `list` and `count` can look for. An index is known by its name and `version`, so change one
   * of those when its function changes.
   */
  readonly indexes?:
    { readonly [Name in keyof Values]: (state: Readonly<State>) => Values[Name] } | undefined;
  /**
   * Where the states are saved.
   * @default memoryStore()
   */
  readonly store?: EntityStore | undefined;
  /** With several nodes, gives each entity one owner. They all need the same store too. */
  readonly placement?: EntityPlacement | undefined;
  /**
   * With a `placement`, nodes that run more than their share of the entities hand some to the others.
   * @default false
   */
  readonly rebalance?: boolean | undefined;
  /**
   * An entity that is not watched stops this long after its last call.
   * @default 60_000
   */
  readonly idleTimeout?: number | undefined;
  /**
   * Past this many running entities, the one that has been idle longest stops.
   * @default 100_000
   */
  readonly maxLive?: number | undefined;
  /**
   * The same, once the states and once-records of idle entities hold this many characters of JSON.
   * @default an eighth of the heap's limit
   */
  readonly maxIdleBytes?: number | undefined;
  /** Limits on the answers that are kept for `once`. */
  readonly once?: OnceOptions | undefined;
  /** How the messages of `ctx.send` and `ctx.schedule` to these entities are tried again. */
  readonly delivery?: DeliveryOptions | undefined;
}

/** The options, checked and with their defaults. */
export interface Settings {
  readonly name: string;
  /** The name under which they receive saved messages. */
  readonly address: string;
  readonly codec: StateCodec;
  readonly indexes: Indexes;
  readonly initial: (id: string) => unknown;
  readonly store: EntityStore;
  readonly placement: EntityPlacement | undefined;
  readonly rebalance: boolean;
  readonly idleTimeout: number;
  readonly maxLive: number;
  readonly maxIdleBytes: number;
  readonly once: Resolved<OnceOptions>;
  readonly delivery: { readonly maxAttempts: number; readonly backoff: Backoff };
  readonly actor: ActorOptions;
}

export function settingsOf(
  system: object,
  name: string,
  options: EntityOptions<unknown>,
): Settings {
  const { initial, migrate, placement, askTimeout, supervision } = options;
  checkOption('name', name, typeof name === 'string', 'a string');
  const { version = 0, rebalance = false } = options;
  checkOption('rebalance', rebalance, typeof rebalance === 'boolean', 'true or false');
  checkOption('version', version, isVersion(version), 'a whole number from 0');
  const { store, address } =
    options.store === undefined
      ? defaultStore(system, name)
      : { store: options.store, address: name };
  checkOption('initial', initial, typeof initial === 'function', 'a function');
  checkOption('migrate', migrate, !migrate || typeof migrate === 'function', 'a function');
  checkOption('store', store, typeof store?.load === 'function', 'a store, as from sqliteStore()');
  checkOption(
    'placement',
    placement,
    !placement || typeof placement.join === 'function',
    'from redisPlacement()',
  );
  const indexes = new Indexes(name, version, options.indexes);
  const canIndex = store.finder !== undefined || indexes.keys.length === 0;
  checkOption('store', store, canIndex, 'a built-in store if there are indexes');
  // Each entity checks these two as it starts, which is too late to tell the caller of spawnEntities.
  if (askTimeout !== undefined) checkTimeout('askTimeout', askTimeout);
  if (supervision) new Supervisor(supervision);
  return {
    name,
    address,
    codec: new StateCodec(name, options.state, migrate, version),
    indexes,
    initial,
    store,
    placement,
    rebalance,
    idleTimeout: checkTimeout('idleTimeout', options.idleTimeout ?? 60_000),
    maxLive: checkCount('maxLive', options.maxLive ?? 100_000),
    maxIdleBytes: checkCount('maxIdleBytes', options.maxIdleBytes ?? heapShare(1 / 8)),
    once: {
      maxAge: checkPeriod('once.maxAge', options.once?.maxAge ?? 600_000),
      maxRecords: checkCount('once.maxRecords', options.once?.maxRecords ?? 100_000),
      maxBytes: checkCount('once.maxBytes', options.once?.maxBytes ?? 64 * 2 ** 20),
    },
    delivery: {
      maxAttempts: checkCount('delivery.maxAttempts', options.delivery?.maxAttempts ?? 20),
      backoff: createBackoff(options.delivery?.backoff, { initial: 500, max: 60_000 }),
    },
    actor: { askTimeout, supervision },
  };
}
