/*
 * One run of an entity: its load, its actor, its calls and its watchers. It ends when the actor
 * stops, or when its state turns out to be stale or cannot be saved. What is left of its calls then
 * goes back to the host in order, so a stop loses none and a conflict only makes them run again.
 */
import type { ActorSystem } from '../actor/actor.js';
import type { Cell } from '../actor/cell/cell.js';
import { STOP_TIMEOUT } from '../actor/options.js';
import { detachedContext } from '../core/async-context.js';
import { createBackoff } from '../core/backoff.js';
import { Deadlines, type Deadline } from '../core/deadlines.js';
import { microtask, startTimer } from '../core/env.js';
import { failure, isTransient, type ActorwireError } from '../core/errors.js';
import { LinkedList, ListNode } from '../core/linked-list.js';
import { advance, type Transitions } from '../core/machine.js';
import { Retrier } from '../core/retrier.js';
import type { Cancel } from '../core/sink.js';
import { quote } from '../core/text.js';
import { tracing } from '../core/tracing.js';
import type { EntityCall } from './call.js';
import { Delivery, type DeliveryOwner } from './delivery.js';
import type { Doubts } from './doubts.js';
import { EntityCell, type CellOwner } from './entity-cell.js';
import type { AnyEntity } from './entity.js';
import { isRefusal, takeover, unavailable } from './errors.js';
import { meetFate, type Loss } from './fate.js';
import type { Postbox } from './messages/courier.js';
import { EntityInbox } from './messages/inbox.js';
import { PersistentState, type StateListener } from './persistent-state.js';
import type { EncodedState } from './state-codec.js';
import type { StoreClient } from './stores/client.js';
import { keyOf } from './stores/operations.js';
import type { Loaded } from './stores/store.js';

type State = 'loading' | 'settling' | 'running' | 'stopping' | 'fenced' | 'backing off' | 'ended';
type Event = 'load' | 'settle' | 'stop' | 'lose' | 'pause' | 'end';

const TRANSITIONS: Transitions<State, Event> = {
  /** The state is being read. Calls wait in the mailbox. */
  loading: { load: 'settling', stop: 'stopping', lose: 'fenced' },
  /** The state is written before it is shown, if a write is in doubt or if reading it has changed it. */
  settling: { settle: 'running', stop: 'stopping', lose: 'fenced' },
  /** The actor takes its turns, from `started` to `stopped`. */
  running: { stop: 'stopping', lose: 'fenced' },
  /** The actor has stopped, and its last changes are being saved. */
  stopping: { lose: 'fenced', pause: 'backing off', end: 'ended' },
  /** Nothing more can be saved. Each call has met its fate, and the actor is being terminated. */
  fenced: { stop: 'fenced', pause: 'backing off', end: 'ended' },
  /** The calls that are left have had several setbacks, and wait before the next start. */
  'backing off': { end: 'ended' },
  ended: {},
};

const backoff = /* @__PURE__ */ createBackoff(undefined, { initial: 5, max: 500 });

/** What an activation needs of the host that runs it. */
export interface ActivationHost extends Postbox {
  readonly system: ActorSystem;
  readonly store: StoreClient;
  readonly doubts: Doubts;
  readonly parent: Cell;
  readonly factory: () => AnyEntity;
  /** If this node's lease has run out, this abandons every entity before it returns. */
  checkLease(): void;
  storeFailed(error: ActorwireError): void;
  alarmSaved(id: string, time: number | undefined): void;
  /** Its calls or watchers have come or gone. */
  useChanged(activation: Activation): void;
  /** @param calls - Those that must be sent again. */
  ended(activation: Activation, calls: readonly EntityCall[]): void;
}

export class Activation extends ListNode implements CellOwner, DeliveryOwner, StateListener {
  readonly deliveries = new LinkedList<Delivery>();
  /** When it last became idle, and its size then. */
  idleSince = 0;
  idleSize = 0;
  /** Whether it was fenced because the store could not be reached. */
  hasLostStore = false;
  readonly #host: ActivationHost;
  readonly #cell: EntityCell;
  #state: State = 'loading';
  #watchers: Set<EntityCall> | undefined;
  #inbox: EntityInbox | undefined;
  #hasEndedACall = false;
  #retrier: Retrier | undefined;
  #cancelComparison: Cancel | undefined;
  /** The asks that wait for the next start. */
  #heldOver: { deadlines: Deadlines<EntityCall>; all: Deadline<EntityCall>[] } | undefined;

  /** Throws what the factory throws. */
  constructor(
    readonly id: string,
    host: ActivationHost,
    tracesLoad: boolean,
  ) {
    super();
    this.#host = host;
    this.#cell = detachedContext().runInAsyncScope(() => new EntityCell(host, this));
    this.#load(tracesLoad);
  }

  get isWatched(): boolean {
    return this.#watchers !== undefined;
  }

  get isInUse(): boolean {
    return this.deliveries.size > 0 || this.isWatched;
  }

  get isReady(): boolean {
    return this.#state === 'running';
  }

  /** The characters of JSON in its state and its once-records. */
  get size(): number {
    return this.#cell.persistent?.size ?? 0;
  }

  /** Whether a write of its own may have been made, or may yet be, without the next load seeing it. */
  get isInDoubt(): boolean {
    return this.#cell.persistent?.isInDoubt ?? false;
  }

  deliver(call: EntityCall): void {
    if (call.kind === 'watch') {
      this.#watch(call);
    } else if (call.wakesInbox) {
      this.#wakeInbox(call);
    } else {
      const { mail } = new Delivery(call, this);
      this.#cell.savesEachTurn ||= call.needsOwnWrite;
      if (call.saved && tracing.tracer) {
        const { kind, entity } = this.#cell;
        const { message, context, saved } = call;
        const { tracer } = tracing;
        mail.trace = context.runInAsyncScope(() =>
          tracer.message(kind, message, saved.trace, entity),
        );
      }
      this.#cell.mailbox.next(mail);
    }
    // The pause spares a store that is down. A new call should not have to sit it out.
    if (this.#state === 'backing off') this.#end();
  }

  /** If it has changes that are not saved, this resolves once they are saved or lost. */
  whenSaved(): Promise<unknown> | undefined {
    const state = this.#cell.persistent;
    return state?.hasUnsavedCommits
      ? new Promise((done) => state.whenCommitsSaved(done))
      : undefined;
  }

  /** Stops the actor after its queued mail. Resolves to false if its `stopping` hook refuses. */
  stop(mayRefuse: boolean): Promise<boolean> {
    return this.#cell.stop(!this.#cell.isIdle, mayRefuse, STOP_TIMEOUT);
  }

  /** Stops the actor between two turns, unless that would end a call. Its queued calls follow it. */
  stopToMove(): Promise<boolean> | undefined {
    const mayStop = (): boolean => !this.#listDeliveries().some(({ isStream }) => isStream);
    return this.isReady && mayStop() ? this.#cell.stopBetweenTurns(mayStop) : undefined;
  }

  /** Gives the entity up if another process has written it. While that cannot be known, it asks again every `period`. */
  compareVersions(period: number): void {
    const retry = (): void => {
      this.#cancelComparison?.();
      if (this.#state === 'ended') return;
      this.#cancelComparison = startTimer(period, () => this.compareVersions(period));
    };
    if (this.#state === 'loading') retry();
    else this.#cell.persistent?.compareVersions(retry);
  }

  /** Gives the entity up at once, since another node may own it by now. */
  abandon(): void {
    for (const watch of this.#watchers ?? []) watch.freshness?.expire();
    if (this.#cell.persistent) this.#cell.persistent.abandon();
    else this.lost(takeover(), false);
  }

  // What its parts tell it

  callEnded(): void {
    this.#hasEndedACall = true;
    this.#host.useChanged(this);
  }

  checkLease(): void {
    this.#host.checkLease();
  }

  changed(state: EncodedState): void {
    if (!this.#watchers) return;
    for (const call of [...this.#watchers]) show(call, state);
  }

  alarmSaved(time: number | undefined): void {
    this.#host.alarmSaved(this.id, time);
  }

  lost(loss: Loss, hadOwnChanges: boolean): void {
    if (loss.kind === 'refusal' && this.#state === 'settling') return this.#refused(loss.error);
    const deliveries = this.#fence();
    if (!deliveries) return;
    const { kind, error } = loss;
    const noEffect = kind === 'doubt' ? unavailable(error.cause) : error;
    this.hasLostStore = kind !== 'takeover' && kind !== 'refusal';
    if (this.hasLostStore) this.#host.storeFailed(error);
    else if (hadOwnChanges) this.#cell.status.reportThrown('a timer or a hook', error.cause);
    // Without these setbacks, an entity that saves as it starts would be restarted with no pause.
    if (kind !== 'takeover') for (const call of [...(this.#watchers ?? [])]) call.setBack(error);
    const culprits = kind === 'refusal' ? culpritsAmong(deliveries, hadOwnChanges) : [];
    for (const { call } of culprits) call.fail(error);
    for (const delivery of deliveries) {
      // A saved message that is not taken stays in the store, and its wake-up meets the fate instead.
      if (delivery.call.saved) continue;
      meetFate(delivery.call, delivery.progress(hadOwnChanges), loss, noEffect);
    }
  }

  holdOver(call: EntityCall): void {
    if (!call.hasDeadline || this.#state === 'ended') return;
    const cell = this.#cell;
    const expire = (late: EntityCall): void => late.fail(cell.waitedTooLong(quote(late.message)));
    const held = (this.#heldOver ??= {
      deadlines: new Deadlines(cell.askTimeout, expire),
      all: [],
    });
    held.all.push(held.deadlines.add(call, call.context));
  }

  actorStopped(): void {
    const state = this.#cell.persistent;
    const finish = (): void => microtask(() => this.#finish());
    this.#advance('stop');
    this.#inbox?.close();
    state?.rollBack(true);
    if (state) state.whenSaved(finish);
    else finish();
  }

  // Starting

  #load(isTraced: boolean): void {
    const { settings, store } = this.#host;
    const tracer = isTraced ? tracing.tracer : undefined;
    const span = tracer?.start('store', 'load', undefined, settings.name);
    const isWanted = (): boolean => !this.#cell.mailbox.refusal;
    store.loads.add({
      // A load for an entity that has stopped could open the store again after its close.
      input: () => (isWanted() ? keyOf(settings.name, this.id) : void span?.end()),
      done: (loaded) => {
        span?.end();
        this.checkLease();
        if (isWanted()) this.#loaded(loaded);
      },
      failed: (error) => {
        span?.end(error);
        this.checkLease();
        if (isRefusal(error)) this.#cannotStart(error);
        else this.lost({ kind: 'no load', error }, false);
      },
    });
  }

  #loaded(loaded: Loaded): void {
    const { settings, store, doubts } = this.#host;
    const deletion = this.#leadingDeletion;
    let state;
    try {
      state = new PersistentState(this.id, loaded, settings, store, this, deletion !== undefined);
      this.#cell.persistent = state;
    } catch (error) {
      return this.#cannotStart(error);
    }
    this.#advance('load');
    if (doubts.has(this.id)) state.fence();
    if (deletion) deleteUnread(state, deletion);
    state.whenCommitsSaved((error) => {
      if (error || state.isAbandoned || this.#state !== 'settling') return;
      this.#advance('settle');
      doubts.settle(this.id);
      // The `started` hook could save the entity anew, so it runs only if the entity has other calls.
      if (deletion && !this.isInUse) return void this.#cell.terminate();
      this.#cell.wake();
      this.#inbox?.open(state);
      this.changed(state.saved);
    });
  }

  /** A deletion that comes first needs neither a readable state nor a running actor. */
  get #leadingDeletion(): Delivery | undefined {
    const { first } = this.deliveries;
    return first?.call.kind === 'delete' ? first : undefined;
  }

  /** The store will not take the write with which the entity starts. */
  #refused(error: ActorwireError): void {
    const { doubts } = this.#host;
    const mayPass = isTransient(error);
    const skipsFence = !mayPass && doubts.has(this.id);
    // No later fence would be taken either, and waiting for one would lock the entity for good.
    if (skipsFence) doubts.settle(this.id);
    this.#fence();
    for (const call of this.#listCalls()) {
      if (skipsFence || (mayPass && call.kind === 'watch')) call.setBack(error);
      else call.fail(error);
    }
  }

  #cannotStart(error: unknown): void {
    const wasDeleting = this.#leadingDeletion !== undefined;
    if (!this.#fence()) return;
    for (const call of this.#listCalls()) {
      // A deletion comes first at the next start, and clears the way for the calls behind it.
      if (call.kind === 'delete' && !wasDeleting) break;
      call.fail(error);
    }
  }

  #wakeInbox(call: EntityCall): void {
    const { courier, settings } = this.#host;
    const delivery = new Delivery(call, this);
    if (!courier) {
      const problem = `The store of ${quote(settings.name)} on its owner's node keeps no messages.`;
      return void delivery.mail.fail(unavailable(new Error(problem)));
    }
    // Once the actor has stopped, the wake-up waits for its next start.
    if (this.#cell.mailbox.refusal) return;
    this.#inbox ??= new EntityInbox(this.id, courier, (saved) => this.deliver(saved));
    this.#inbox.wake(delivery);
    if (this.isReady) this.#inbox.open(this.#cell.persistent as PersistentState);
  }

  #watch(call: EntityCall): void {
    (this.#watchers ??= new Set()).add(call);
    call.withdraw = (): void => {
      this.#watchers?.delete(call);
      if (this.#watchers?.size === 0) this.#watchers = undefined;
      this.#host.useChanged(this);
    };
    this.#host.useChanged(this);
    const state = this.#cell.persistent;
    if (this.isReady && state && !state.isAbandoned) show(call, state.saved);
  }

  // Ending

  /** Ends the actor now, and gives the calls that it had. It gives nothing if it is too late for that. */
  #fence(): Delivery[] | undefined {
    if (!TRANSITIONS[this.#state].lose) return undefined;
    this.#advance('lose');
    this.#inbox?.close();
    const deliveries = this.#listDeliveries();
    for (const delivery of deliveries) delivery.detach();
    void this.#cell.terminate();
    return deliveries;
  }

  #finish(): void {
    const { lastFailure, name } = this.#cell.status;
    const hasServed = this.#state === 'stopping' && this.#hasEndedACall;
    if (this.#state === 'stopping' && !hasServed) {
      // An entity that stops before it has served anyone would otherwise start again without end.
      const problem = `Entity ${quote(name)} stopped before it took a message.`;
      const error = failure('CLOSED', problem, lastFailure);
      const failedToStart = !this.#cell.hasRun && lastFailure !== undefined;
      for (const call of this.#listCalls()) {
        if (failedToStart) call.fail(error);
        else call.setBack(error);
      }
    }
    const setbacks = this.#listCalls().reduce((most, call) => Math.max(most, call.setbacks), 0);
    if (hasServed || setbacks < 2) return this.#end();
    this.#advance('pause');
    this.#retrier = new Retrier(backoff);
    this.#retrier.failures = setbacks - 2;
    this.#retrier.retry(() => this.#end());
  }

  #end(): void {
    this.#advance('end');
    this.#retrier?.cancel();
    this.#cancelComparison?.();
    if (this.#cell.persistent) this.#cell.persistent.isAbandoned = true;
    for (const deadline of this.#heldOver?.all ?? []) this.#heldOver?.deadlines.remove(deadline);
    const calls = this.#listCalls();
    for (const call of calls) call.withdraw = undefined;
    this.#host.ended(this, calls);
  }

  #advance(event: Event): void {
    this.#state = advance(TRANSITIONS, this.#state, event);
  }

  #listDeliveries(): Delivery[] {
    const deliveries = [];
    for (let next = this.deliveries.first; next; next = next.nextNode) deliveries.push(next);
    return deliveries;
  }

  #listCalls(): EntityCall[] {
    const calls = [...(this.#watchers ?? []), ...this.#listDeliveries().map(({ call }) => call)];
    return calls.filter((call) => !call.hasEnded && !call.saved);
  }
}

/** The calls that are certain to be refused again. The others get a write of their own to find out. */
function culpritsAmong(deliveries: readonly Delivery[], hadOwnChanges: boolean): Delivery[] {
  const written = deliveries.filter((delivery) => delivery.progress(false) === 'written');
  if (written.length === 1 && !hadOwnChanges) return written;
  // With no call in the write, it is the entity's start that cannot be saved.
  const suspects = written.length > 0 ? written : deliveries;
  return suspects.filter(({ call }) => call.needsOwnWrite);
}

/** Takes the deletion's turn in place of the actor. It is answered once the write is made. */
function deleteUnread(state: PersistentState, deletion: Delivery): void {
  deletion.mail.mailbox?.remove(deletion.mail);
  deletion.begin(state);
  state.beginTurn(false);
  state.delete();
  if (state.commit(true)) deletion.noteChange();
  deletion.mail.resolve(undefined);
}

function show(watch: EntityCall, state: EncodedState): void {
  if (!watch.hasEnded) void watch.context.runInAsyncScope(watch.sink.next, watch.sink, state);
}
