/*
 * Reads one database's log while anything listens, and tells each listener what concerns it.
 *
 * One reading is under way at a time. A look is answered by a reading that begins after it was asked
 * for, since one that is under way may have its snapshot already. Whenever it is not certain that the
 * log holds all that has happened, every listener is told of a change: a needless run costs little.
 */
import { detachedContext } from '../core/async-context.js';
import { createBackoff } from '../core/backoff.js';
import type { ChangeFeed, ChangeListener, TableChanges } from '../core/changes.js';
import { steadyNow } from '../core/clock.js';
import { macrotask, startTimer } from '../core/env.js';
import { ActorwireError, failure } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import { reasonOf } from '../core/text.js';
import type { ChangeLog, LogReader, Reading, TableHealth } from './log.js';
import { scopeKey } from './scope.js';

/**
 * The pause between readings grows with the listeners that the last one woke. The writes of one pause
 * cost each query one run, so a busy database is spared work, and a quiet one is followed sooner.
 */
const MIN_PAUSE = 100;
const PAUSE_PER_WOKEN = 10;
const MAX_PAUSE = 220;
/** How often the tables are inspected, and how often while one that has listeners is at fault. */
const INSPECT_EVERY = 30_000;
const INSPECT_FAULT_EVERY = 1000;

const afterFailures = /* @__PURE__ */ createBackoff(undefined, { initial: MIN_PAUSE, max: 2000 });

/** One call of `listen`. */
interface Listening {
  readonly listener: ChangeListener;
  readonly table: string;
  /** What it was last told has failed, unless it has been told of the recovery. */
  failure: ActorwireError | undefined;
  hasLeft: boolean;
}

/** The listeners of one table, where the scope `undefined` stands for the whole of it. */
type ByScope = Map<string | undefined, Set<Listening>>;

interface TableState {
  readonly shape: string;
  readonly fault: ActorwireError | undefined;
  readonly warning: ActorwireError | undefined;
}

interface Look {
  readonly done: Promise<void>;
  readonly settle: (error?: ActorwireError) => void;
}

export class ChangePoller implements ChangeFeed {
  readonly #log: ChangeLog;
  #polling: Polling | undefined;

  constructor(log: ChangeLog) {
    this.#log = log;
  }

  listen({ table, scope }: TableChanges, listener: ChangeListener): Cancel {
    const polling = (this.#polling ??= new Polling(this.#log));
    const listening: Listening = { listener, table, failure: undefined, hasLeft: false };
    polling.add(listening, scope);
    return () => {
      if (listening.hasLeft) return;
      listening.hasLeft = true;
      polling.remove(listening, scope);
      if (polling.isStopped) this.#polling = undefined;
    };
  }

  look(): Promise<void> {
    return this.#polling?.look() ?? Promise.resolve();
  }

  /** This node has changed the triggers, so what it knows of the tables is out of date. */
  inspectSoon(): void {
    this.#polling?.inspectSoon();
  }
}

/** The time from a first listener until the last has left. Nothing is remembered beyond it. */
class Polling {
  readonly #log: ChangeLog;
  readonly #context = detachedContext();
  readonly #stopping = new AbortController();
  readonly #listenings = new Map<string, ByScope>();
  /** Those that have not been told of the outage, fault or warning that there may be. */
  readonly #newcomers = new Set<Listening>();
  readonly #tables = new Map<string, TableState>();
  #reader: LogReader;
  #isReading = false;
  /** The look that the next reading answers. */
  #nextLook: Look | undefined;
  #cancelPause: Cancel | undefined;
  #outage: ActorwireError | undefined;
  #failures = 0;
  #inspectedAt = -Infinity;
  #woken = 0;

  constructor(log: ChangeLog) {
    this.#log = log;
    this.#reader = log.newReader();
    this.#readSoon();
  }

  get isStopped(): boolean {
    return this.#stopping.signal.aborted;
  }

  add(listening: Listening, scope: string | undefined): void {
    const scopes: ByScope = this.#listenings.get(listening.table) ?? new Map();
    this.#listenings.set(listening.table, scopes);
    scopes.set(scope, (scopes.get(scope) ?? new Set<Listening>()).add(listening));
    this.#newcomers.add(listening);
  }

  remove(listening: Listening, scope: string | undefined): void {
    const scopes = this.#listenings.get(listening.table);
    scopes?.get(scope)?.delete(listening);
    if (scopes?.get(scope)?.size === 0) scopes.delete(scope);
    if (scopes?.size === 0) this.#listenings.delete(listening.table);
    this.#newcomers.delete(listening);
    if (this.#listenings.size > 0) return;
    this.#stopping.abort();
    this.#cancelPause?.();
    this.#nextLook?.settle();
  }

  look(): Promise<void> {
    if (!this.#nextLook) {
      this.#nextLook = newLook();
      if (!this.#isReading) this.#readSoon();
    }
    return this.#nextLook.done;
  }

  inspectSoon(): void {
    this.#inspectedAt = -Infinity;
    this.look().catch(() => {});
  }

  /** It waits for the end of the turn, so that the looks of one turn share a reading. */
  #readSoon(): void {
    this.#cancelPause?.();
    this.#isReading = true;
    this.#context.runInAsyncScope(() => macrotask(() => void this.#read()));
  }

  async #read(): Promise<void> {
    if (this.isStopped) return;
    const look = this.#nextLook;
    this.#nextLook = undefined;
    this.#isReading = true;
    try {
      this.#onReading(await this.#reader.read(this.#beginInspection(), this.#stopping.signal));
    } catch (cause) {
      this.#onFailure(cause);
    }
    this.#isReading = false;
    look?.settle(this.isStopped ? undefined : this.#outage);
    if (this.isStopped) return;
    if (this.#nextLook) this.#readSoon();
    else this.#cancelPause = startTimer(this.#pause(), () => void this.#read());
  }

  #pause(): number {
    if (this.#outage) return MIN_PAUSE + afterFailures(this.#failures++);
    return Math.min(MIN_PAUSE + PAUSE_PER_WOKEN * this.#woken, MAX_PAUSE);
  }

  /** Says whether an inspection is due, and if so counts it as made. */
  #beginInspection(): boolean {
    const hasFault = [...this.#listenings.keys()].some((name) => this.#tables.get(name)?.fault);
    const time = steadyNow();
    if (time - this.#inspectedAt < (hasFault ? INSPECT_FAULT_EVERY : INSPECT_EVERY)) return false;
    this.#inspectedAt = time;
    return true;
  }

  #onFailure(cause: unknown): void {
    // The database that answers next may be another, in which the old place means nothing.
    this.#reader = this.#log.newReader();
    const isNew = !this.#outage;
    const message = `The database's changes cannot be read. ${messageOf(cause)}`;
    this.#outage ??= failure('UNAVAILABLE', message, cause);
    for (const listening of isNew ? this.#all() : [...this.#newcomers]) this.#tellHealth(listening);
  }

  #onReading({ changes, tables }: Reading): void {
    const isLost = changes === 'unknown' || !!this.#outage;
    const changed = new Set(isLost ? this.#all() : []);
    const toTell = new Set(this.#outage ? changed : this.#newcomers);
    this.#outage = undefined;
    this.#failures = 0;
    for (const [name, health] of tables ?? []) {
      if (!this.#noteHealth(name, health)) continue;
      for (const listening of this.#of(name)) {
        changed.add(listening);
        toTell.add(listening);
      }
    }
    for (const { table, scope } of changes === 'unknown' ? [] : changes) {
      for (const listening of this.#of(table, scope)) changed.add(listening);
    }
    this.#woken = changed.size;
    for (const { listener, hasLeft } of changed) if (!hasLeft) listener.changed();
    for (const listening of toTell) this.#tellHealth(listening);
  }

  /** Says whether the table differs from when it was last inspected. */
  #noteHealth(name: string, { shape, fault, warning }: TableHealth): boolean {
    const before = this.#tables.get(name);
    const after: TableState = {
      shape,
      fault: errorFor('UNAVAILABLE', fault, before?.fault),
      warning: errorFor('FAILED', warning, before?.warning),
    };
    this.#tables.set(name, after);
    if (!before) return false;
    return (
      shape !== before.shape || after.fault !== before.fault || after.warning !== before.warning
    );
  }

  #tellHealth(listening: Listening): void {
    this.#newcomers.delete(listening);
    const { listener, failure: before, hasLeft } = listening;
    if (hasLeft) return;
    const { fault, warning } = this.#tables.get(listening.table) ?? {};
    const error = (listening.failure = this.#outage ?? fault);
    if (error && error !== before) listener.failed(error);
    if (!error && before) listener.recovered();
    if (!error && warning && !listening.hasLeft) listener.warned(warning);
  }

  #all(): Listening[] {
    return [...this.#listenings.keys()].flatMap((table) => this.#of(table));
  }

  /** Those whom a change of one scope concerns, or with no scope all that listen to the table. */
  #of(table: string, scope?: string): Listening[] {
    const scopes = this.#listenings.get(table);
    if (!scopes) return [];
    const sets =
      scope === undefined
        ? [...scopes.values()]
        : [scopes.get(undefined), scopes.get(scopeKey(scope))];
    return sets.flatMap((set) => [...(set ?? [])]);
  }
}

function newLook(): Look {
  let settle!: Look['settle'];
  const done = new Promise<void>((resolve, reject) => {
    settle = (error): void => (error ? reject(error) : resolve());
  });
  return { done, settle };
}

/** The error of the last inspection stays the same object for as long as it holds. */
function errorFor(
  code: string,
  message: string | undefined,
  last: ActorwireError | undefined,
): ActorwireError | undefined {
  if (message === undefined) return undefined;
  return message === last?.message ? last : failure(code, message);
}

/** A driver's own advice is given whole, and any other reason as one short line. */
function messageOf(cause: unknown): string {
  return cause instanceof ActorwireError ? cause.message : reasonOf(cause);
}
