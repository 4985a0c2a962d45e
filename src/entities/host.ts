import type { ActorSystem } from '../actor/actor.js';
import type { Cell } from '../actor/cell/cell.js';
import { Timers, steadyNow } from '../core/clock.js';
import { microtask } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { quote, reasonOf } from '../core/text.js';
import { Activation, type ActivationHost } from './activation.js';
import { Alarms } from './alarms.js';
import type { EntityCall } from './call.js';
import { Doubts } from './doubts.js';
import type { AnyEntity } from './entity.js';
import { closed } from './errors.js';
import { IdleEntities } from './idle-entities.js';
import { Courier } from './messages/courier.js';
import type { Settings } from './options.js';
import { StoreClient } from './stores/client.js';

// An outage fails many calls at once, and one report is enough for all of them.
const OUTAGE_REPORT_PERIOD = 10_000;

/** The names that a placement has for this node, and for the owner of one entity. */
export interface Owners {
  readonly self: string;
  readonly owner: string | undefined;
}

/** Decides which node a call goes to. */
export interface Router {
  send(call: EntityCall): void;
  /** If this node may no longer act for the entities that it runs, this abandons them. */
  checkLease(): void;
  /**
   * An entity has stopped running here. Its `calls` must be sent again, before any later one.
   * @param hasLostStore - True if it stopped because this node could not reach the store.
   */
  stopped(id: string, calls: readonly EntityCall[], hasLostStore: boolean): void;
  /** Asks the placement, if there is one, and claims nothing. */
  owners?(id: string): Promise<Owners>;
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
  readonly courier: Courier | undefined;
  readonly doubts = new Doubts((call) => this.router.send(call));
  /** Each call moves these to the current clock, so that they outlast a test's fake one. */
  readonly timers = new Timers();
  readonly #live = new Map<string, Activation>();
  readonly #idle: IdleEntities;
  readonly #watched = new Set<Activation>();
  #outageReportedAt = -Infinity;
  #onEmpty: (() => void) | undefined;

  constructor(
    readonly settings: Settings,
    readonly system: ActorSystem,
    readonly parent: Cell,
    readonly factory: () => AnyEntity,
    createRouter: (host: Host) => Router,
  ) {
    this.store = StoreClient.acquire(settings.store);
    this.#idle = new IdleEntities(settings, this.timers, this.#live);
    this.router = createRouter(this);
    this.alarms = new Alarms(this);
    this.courier = this.store.messages && new Courier(this, this.store.messages);
  }

  /** Hands a call to its entity on this node, which starts if it is not running. */
  deliver(call: EntityCall): void {
    if (call.hasEnded) return;
    this.timers.followClock();
    let activation = this.#live.get(call.id);
    try {
      if (call.kind === 'watch' && !activation?.isWatched) this.#checkRoomToWatch();
      // What is saved can wait for the next start, and might never let a close end.
      if (this.#onEmpty && call.wakesInbox) throw closed(this.settings.name);
      activation ??= this.#activate(call);
    } catch (error) {
      return call.fail(error);
    }
    this.#idle.remove(activation);
    activation.deliver(call);
  }

  get runningCount(): number {
    return this.#live.size;
  }

  isRunning(id: string): boolean {
    return this.#live.has(id);
  }

  /** Resolves to whether the entity has stopped. It gives nothing if the entity must stay for now. */
  stopToMove(id: string): Promise<boolean> | undefined {
    return this.#live.get(id)?.stopToMove();
  }

  compareVersions(retryPeriod: number): void {
    for (const activation of this.#live.values()) activation.compareVersions(retryPeriod);
  }

  /** Gives up every entity at once. Their calls go back to the router. */
  abandonAll(): void {
    for (const activation of [...this.#live.values()]) activation.abandon();
  }

  /** Stops every entity after its queued mail, and resolves when all is saved. */
  stopAll(): Promise<void> {
    this.#idle.close();
    this.doubts.close();
    return new Promise((resolve) => {
      this.#onEmpty = resolve;
      if (this.#live.size === 0) resolve();
      for (const activation of this.#live.values()) void activation.stop(false);
    });
  }

  /** Waits for the saves that are under way and for all that is due, and gives whether there was any. */
  async settle(): Promise<boolean> {
    const saves = [...this.#live.values()].flatMap((activation) => activation.whenSaved() ?? []);
    await Promise.all(saves);
    const hadWork = await Promise.all([
      this.alarms.wakeups.settle(),
      this.courier?.wakeups.settle(),
    ]);
    return saves.length > 0 || hadWork.includes(true);
  }

  checkLease(): void {
    this.router.checkLease();
  }

  report(error: ActorwireError): void {
    this.parent.runtime.errors.report(error);
  }

  storeFailed(error: ActorwireError): void {
    const { cause = error } = error;
    if (steadyNow() - this.#outageReportedAt < OUTAGE_REPORT_PERIOD) return;
    this.#outageReportedAt = steadyNow();
    const message = `The store of ${quote(this.settings.name)} failed: ${reasonOf(cause)}`;
    this.report(failure('UNAVAILABLE', message, cause));
  }

  alarmSaved(id: string, time: number | undefined): void {
    this.alarms.wakeups.expect(id, time);
  }

  useChanged(activation: Activation): void {
    if (activation.isWatched) this.#watched.add(activation);
    else if (this.#watched.size > 0) this.#watched.delete(activation);
    if (!activation.isInUse && this.#live.get(activation.id) === activation)
      this.#idle.add(activation);
  }

  ended(activation: Activation, calls: readonly EntityCall[]): void {
    const { id, isInDoubt, hasLostStore } = activation;
    this.#live.delete(id);
    this.#idle.forget(activation);
    this.#watched.delete(activation);
    const fence = isInDoubt ? this.doubts.add(id) : undefined;
    this.router.stopped(id, fence ? [fence, ...calls] : calls, hasLostStore);
    if (this.#live.size === 0) this.#onEmpty?.();
  }

  #activate({ id, wakesInbox }: EntityCall): Activation {
    if (this.parent.mailbox.refusal) throw closed(this.settings.name);
    // A wake-up is part of no trace, so the span of its load would begin one of its own.
    const activation = new Activation(id, this, !wakesInbox);
    this.#live.set(id, activation);
    // While closing, an entity starts only to finish calls that met a conflict.
    if (this.#onEmpty) microtask(() => void activation.stop(false));
    this.#idle.makeRoom();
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
}

/** The router of a program that runs on one node. */
export function singleNode(host: Host): Router {
  return {
    send: (call) => host.deliver(call),
    checkLease: () => {},
    stopped(_id, calls) {
      for (const call of calls) call.context.runInAsyncScope(host.deliver, host, call);
    },
    whenPlaced: () => [],
    close: () => host.stopAll(),
    terminate: () => {},
  };
}
