import type { Cell } from '../actor/cell/cell.js';
import { detachedContext } from '../core/async-context.js';
import { Timers, steadyNow } from '../core/clock.js';
import { microtask } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { LinkedList } from '../core/linked-list.js';
import type { Cancel } from '../core/sink.js';
import { quote, reasonOf } from '../core/text.js';
import { Activation, type ActivationHost } from './activation.js';
import { Alarms } from './alarms.js';
import type { Call } from './call.js';
import type { AnyEntity } from './entity.js';
import { closed } from './errors.js';
import type { Settings } from './options.js';
import { StoreClient } from './stores/client.js';

// An outage fails many calls at once, and one report is enough for all of them.
const OUTAGE_REPORT_PERIOD = 10_000;

/** Decides which node a call goes to. */
export interface Router {
  send(call: Call): void;
  /** Whether this node may act for the entities that it runs. If not, it has abandoned them. */
  holdsLease(): boolean;
  /** An entity has stopped running here. Its `calls` must be sent again, before any later one. */
  stopped(id: string, calls: readonly Call[]): void;
  /** One promise for each entity whose calls wait for an owner, until they do so no more. */
  whenPlaced(): Promise<void>[];
  /** Resolves when no entity runs here any more. */
  close(): Promise<void>;
  /** Fails the calls that `close` still waits for. */
  terminate(): void;
}

/** Runs the entities of one name on this node: starts them on demand, and stops those that are idle. */
export class Host implements ActivationHost {
  readonly store: StoreClient;
  readonly router: Router;
  readonly alarms: Alarms;
  /** Each call moves these to the current clock, so that they outlast a test's fake one. */
  readonly timers = new Timers();
  readonly #live = new Map<string, Activation>();
  /** The longest idle first. */
  readonly #idle = new LinkedList<Activation>();
  readonly #watched = new Set<Activation>();
  /** Those that were asked to stop for being idle. They no longer count towards `maxLive`. */
  readonly #stopping = new Set<Activation>();
  #cancelIdleTimer: Cancel | undefined;
  #outageReportedAt = -Infinity;
  #onEmpty: (() => void) | undefined;

  constructor(
    readonly settings: Settings,
    readonly parent: Cell,
    readonly factory: () => AnyEntity,
    createRouter: (host: Host) => Router,
  ) {
    this.store = StoreClient.acquire(settings.store);
    this.router = createRouter(this);
    this.alarms = new Alarms(this);
  }

  /** Hands a call to its entity on this node, which starts if it is not running. */
  deliver(call: Call): void {
    if (call.hasEnded) return;
    this.timers.followClock();
    let activation = this.#live.get(call.id);
    try {
      if (call.kind === 'watch' && !activation?.isWatched) this.#checkRoomToWatch();
      activation ??= this.#activate(call.id);
    } catch (error) {
      return call.fail(error);
    }
    this.#idle.remove(activation);
    activation.deliver(call);
  }

  isRunning(id: string): boolean {
    return this.#live.has(id);
  }

  /** Gives up every entity at once. Their calls go back to the router. */
  abandonAll(): void {
    for (const activation of [...this.#live.values()]) activation.abandon();
  }

  /** Stops every entity after its queued mail, and resolves when all is saved. */
  stopAll(): Promise<void> {
    this.#cancelIdleTimer?.();
    return new Promise((resolve) => {
      this.#onEmpty = resolve;
      if (this.#live.size === 0) resolve();
      for (const activation of this.#live.values()) void activation.stop(false);
    });
  }

  holdsLease(): boolean {
    return this.router.holdsLease();
  }

  report(error: ActorwireError): void {
    this.parent.runtime.errors.report(error);
  }

  storeFailed({ cause }: ActorwireError): void {
    if (steadyNow() - this.#outageReportedAt < OUTAGE_REPORT_PERIOD) return;
    this.#outageReportedAt = steadyNow();
    const message = `The store of ${quote(this.settings.name)} failed: ${reasonOf(cause)}`;
    this.report(failure('UNAVAILABLE', message, cause));
  }

  alarmSaved(id: string, time: number | undefined): void {
    this.alarms.expect(id, time);
  }

  useChanged(activation: Activation): void {
    if (activation.isWatched) this.#watched.add(activation);
    else if (this.#watched.size > 0) this.#watched.delete(activation);
    if (activation.isInUse || this.#onEmpty) return;
    if (this.#stopping.size > 0 && this.#stopping.has(activation)) return;
    activation.idleSince = steadyNow();
    this.#idle.remove(activation);
    this.#idle.push(activation);
    if (!this.#cancelIdleTimer) this.#startIdleTimer(this.settings.idleTimeout);
    this.#enforceLimit();
  }

  ended(activation: Activation, calls: readonly Call[]): void {
    this.#live.delete(activation.id);
    this.#idle.remove(activation);
    this.#watched.delete(activation);
    this.#stopping.delete(activation);
    this.router.stopped(activation.id, calls);
    if (this.#live.size === 0) this.#onEmpty?.();
  }

  #activate(id: string): Activation {
    if (this.parent.mailbox.refusal) throw closed(this.settings.name);
    const activation = new Activation(id, this);
    this.#live.set(id, activation);
    // While closing, an entity starts only to finish calls that met a conflict.
    if (this.#onEmpty) microtask(() => void activation.stop(false));
    this.#enforceLimit();
    return activation;
  }

  /** A call ends, and then its entity can stop. A watch may not end, so only watches are refused. */
  #checkRoomToWatch(): void {
    const { name, maxLive } = this.settings;
    if (this.#onEmpty) throw closed(name);
    if (this.#watched.size < maxLive) return;
    const problem = `${maxLive} entities of ${quote(name)} are watched already. Raise maxLive.`;
    throw failure('OVERLOADED', problem);
  }

  #enforceLimit(): void {
    while (this.#idle.first && this.#live.size - this.#stopping.size > this.settings.maxLive) {
      this.#stop(this.#idle.first, false);
    }
  }

  #startIdleTimer(delay: number): void {
    if (delay === Infinity) return;
    const start = (): Cancel => this.timers.start(delay, () => this.#stopIdle());
    this.#cancelIdleTimer = detachedContext().runInAsyncScope(start);
  }

  #stopIdle(): void {
    const time = steadyNow();
    this.#cancelIdleTimer = undefined;
    for (let next; (next = this.#idle.first);) {
      const left = next.idleSince + this.settings.idleTimeout - time;
      if (left > 0) return this.#startIdleTimer(Math.ceil(left));
      this.#stop(next, true);
    }
  }

  #stop(activation: Activation, mayRefuse: boolean): void {
    this.#idle.remove(activation);
    this.#stopping.add(activation);
    void activation.stop(mayRefuse).then((hasStopped) => {
      if (hasStopped) return;
      this.#stopping.delete(activation);
      this.useChanged(activation);
    });
  }
}

/** The router of a program that runs on one node. */
export function singleNode(host: Host): Router {
  return {
    send: (call) => host.deliver(call),
    holdsLease: () => true,
    stopped(_id, calls) {
      for (const call of calls) call.context.runInAsyncScope(host.deliver, host, call);
    },
    whenPlaced: () => [],
    close: () => host.stopAll(),
    terminate: () => {},
  };
}
