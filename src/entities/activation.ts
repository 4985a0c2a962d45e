/*
 * One run of an entity: its load, its actor, its calls and its watchers. It ends when the actor
 * stops, or when its state turns out to be stale or cannot be saved. What is left of its calls then
 * goes back to the host in order, so a stop loses none and a conflict only makes them run again.
 */
import type { Cell } from '../actor/cell/cell.js';
import { STOP_TIMEOUT } from '../actor/options.js';
import { detachedContext } from '../core/async-context.js';
import { createBackoff } from '../core/backoff.js';
import { microtask, startTimer } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { LinkedList, ListNode } from '../core/linked-list.js';
import type { Cancel } from '../core/sink.js';
import { quote } from '../core/text.js';
import { tracing } from '../core/tracing.js';
import { Call } from './call.js';
import { Delivery, type DeliveryOwner } from './delivery.js';
import { EntityCell } from './entity-cell.js';
import type { AnyEntity } from './entity.js';
import { unavailable } from './errors.js';
import type { Settings } from './options.js';
import { keyOf, PersistentState, type StateListener } from './persistent-state.js';
import type { EncodedState } from './state-codec.js';
import type { StoreClient } from './stores/client.js';
import type { Loaded } from './stores/store.js';

const backoff = /* @__PURE__ */ createBackoff(undefined, { initial: 5, max: 500 });

/** What an activation needs of the host that runs it. */
export interface ActivationHost {
  readonly settings: Settings;
  readonly store: StoreClient;
  readonly parent: Cell;
  readonly factory: () => AnyEntity;
  holdsLease(): boolean;
  report(error: ActorwireError): void;
  storeFailed(error: ActorwireError): void;
  alarmSaved(id: string, time: number | undefined): void;
  /** Its calls or watchers have come or gone. */
  useChanged(activation: Activation): void;
  /** @param calls - Those that must be sent again. */
  ended(activation: Activation, calls: readonly Call[]): void;
}

export class Activation extends ListNode implements DeliveryOwner, StateListener {
  readonly deliveries = new LinkedList<Delivery>();
  /** When it last became idle. */
  idleSince = 0;
  readonly #host: ActivationHost;
  readonly #cell: EntityCell;
  #watchers: Set<Call> | undefined;
  /** Its calls have been sorted into those that fail and those that are sent again. */
  #isAbandoned = false;
  #hasEndedACall = false;
  #setbacks = 0;
  #cancelPause: Cancel | undefined;

  /** Throws what the factory throws. */
  constructor(
    readonly id: string,
    host: ActivationHost,
  ) {
    super();
    this.#host = host;
    this.#cell = detachedContext().runInAsyncScope(
      () => new EntityCell(host.parent, host.factory, host.settings, id, () => this.#onStopped()),
    );
    this.#load();
  }

  get isWatched(): boolean {
    return this.#watchers !== undefined;
  }

  get isInUse(): boolean {
    return this.deliveries.size > 0 || this.isWatched;
  }

  deliver(call: Call): void {
    if (call.kind === 'watch') {
      this.#watch(call);
    } else {
      const { mail } = new Delivery(call, this);
      this.#cell.mailbox.next(mail);
    }
    // The pause spares a store that is down. A new call should not have to sit it out.
    if (this.#cancelPause) this.#end();
  }

  /** Stops the actor after its queued mail. Resolves to false if its `stopping` hook refuses. */
  stop(mayRefuse: boolean): Promise<boolean> {
    return this.#cell.stop(!this.#cell.isIdle, mayRefuse, STOP_TIMEOUT);
  }

  /** Gives the entity up at once, since another node may own it by now. */
  abandon(): void {
    if (this.#cell.persistent) this.#cell.persistent.abandon();
    else this.#abandon(() => {});
  }

  callEnded(): void {
    this.#hasEndedACall = true;
    this.#host.useChanged(this);
  }

  holdsLease(): boolean {
    return this.#host.holdsLease();
  }

  changed(state: EncodedState): void {
    if (!this.#watchers) return;
    for (const call of [...this.#watchers]) show(call, state);
  }

  alarmSaved(time: number | undefined): void {
    this.#host.alarmSaved(this.id, time);
  }

  lost(error: ActorwireError | undefined, hadOwnChanges: boolean): void {
    const conflict = new Error('Another process changed the entity, or took it over.');
    if (error) this.#host.storeFailed(error);
    else if (hadOwnChanges) this.#cell.status.reportThrown('a timer or a hook', conflict);
    // Without these setbacks, an entity that saves as it starts would be restarted with no pause.
    if (error) for (const call of this.#watchers ?? []) this.#setBack(call, error);
    this.#abandon((call, { hasBegun, isStream, mayBeWritten }) => {
      if (!hasBegun) return error && call.setBack(unavailable(error.cause));
      // A write in doubt does not concern the calls behind it, which the next owner can take.
      if (!isStream && !mayBeWritten && !this.holdsLease()) call.setBack(unavailable(conflict));
      else if (isStream || error?.code === 'OUTCOME_UNKNOWN') call.loseTrack(error ?? conflict);
      else if (error && !call.isInDoubt) call.fail(error);
      else call.setBack(error ?? unavailable(conflict));
    });
  }

  #onStopped(): void {
    const state = this.#cell.persistent;
    const finish = (): void => microtask(() => this.#finish());
    state?.rollBack(true);
    if (state) state.whenSaved(finish);
    else finish();
  }

  #load(): void {
    const { settings, store } = this.#host;
    const span = tracing.tracer?.start('store', 'load');
    store.loads.add({
      // A load for an entity that has stopped could open the store again after its close.
      input: () => (this.#cell.mailbox.refusal ? void span?.end() : keyOf(settings.name, this.id)),
      done: (loaded) => {
        span?.end();
        if (!this.#cell.mailbox.refusal) this.#start(loaded);
      },
      failed: (error) => {
        span?.end(error);
        if (!this.holdsLease()) return;
        this.#host.storeFailed(error);
        for (const call of this.#watchers ?? []) this.#setBack(call, error);
        this.#abandon((call) => (call.isInDoubt ? call.setBack(error) : call.fail(error)));
      },
    });
  }

  #start(loaded: Loaded): void {
    const { settings, store } = this.#host;
    if (!this.holdsLease()) return;
    try {
      this.#cell.persistent = new PersistentState(this.id, loaded, settings, store, this);
    } catch (error) {
      for (const call of [...(this.#watchers ?? [])]) call.fail(error);
      return this.#abandon((call) => call.fail(error));
    }
    this.#cell.wake();
    this.changed(this.#cell.persistent.saved);
  }

  #watch(call: Call): void {
    (this.#watchers ??= new Set()).add(call);
    call.withdraw = (): void => {
      this.#watchers?.delete(call);
      if (this.#watchers?.size === 0) this.#watchers = undefined;
      this.#host.useChanged(this);
    };
    this.#host.useChanged(this);
    const state = this.#cell.persistent;
    if (state && !state.isAbandoned) show(call, state.saved);
  }

  /** Ends the actor now. `judge` may fail a call, and the rest are sent again. */
  #abandon(judge: (call: Call, delivery: Delivery) => void): void {
    if (this.#isAbandoned) return;
    this.#isAbandoned = true;
    const deliveries = this.#listDeliveries();
    for (const delivery of deliveries) delivery.detach();
    void this.#cell.terminate();
    for (const delivery of deliveries) {
      judge(delivery.call, delivery);
      if (!delivery.call.hasEnded)
        this.#setbacks = Math.max(this.#setbacks, delivery.call.setbacks);
    }
  }

  #setBack(call: Call, error: unknown): void {
    call.setBack(error);
    this.#setbacks = Math.max(this.#setbacks, call.setbacks);
  }

  #finish(): void {
    const { lastFailure, name } = this.#cell.status;
    if (!this.#isAbandoned && !this.#hasEndedACall) {
      // An entity that stops before it has served anyone would otherwise start again without end.
      const problem = `Entity ${quote(name)} stopped before it took a message.`;
      const error = failure('CLOSED', problem, lastFailure);
      const failedToStart = !this.#cell.hasRun && lastFailure !== undefined;
      for (const call of this.#listCalls()) {
        if (failedToStart) call.fail(error);
        else this.#setBack(call, error);
      }
    }
    if (this.#setbacks < 2) return this.#end();
    this.#cancelPause = startTimer(backoff(this.#setbacks - 2), () => this.#end());
  }

  #end(): void {
    this.#cancelPause?.();
    this.#cancelPause = undefined;
    const calls = this.#listCalls();
    for (const call of calls) call.withdraw = undefined;
    if (this.#cell.persistent?.mayHaveWrittenLate) calls.unshift(this.#verification());
    this.#host.ended(this, calls);
  }

  /** An alarm that is not due makes the owner check its state against the store. */
  #verification(): Call {
    const { name } = this.#cell.status;
    const error = (cause: unknown): void => {
      const problem = `The next owner of ${quote(name)} could not be told of a late write.`;
      this.#host.report(failure('UNAVAILABLE', `${problem} It may show the state before.`, cause));
    };
    const sink = { next: (): void => {}, error, complete: (): void => {} };
    return detachedContext().runInAsyncScope(
      () => new Call(this.id, 'alarm', 'alarm', [], undefined, sink),
    );
  }

  #listDeliveries(): Delivery[] {
    const deliveries = [];
    for (let next = this.deliveries.first; next; next = next.nextNode) deliveries.push(next);
    return deliveries;
  }

  #listCalls(): Call[] {
    const calls = [...(this.#watchers ?? []), ...this.#listDeliveries().map(({ call }) => call)];
    return calls.filter((call) => !call.hasEnded);
  }
}

function show(watch: Call, state: EncodedState): void {
  if (!watch.hasEnded) void watch.context.runInAsyncScope(watch.sink.next, watch.sink, state);
}
