/*
 * The state of one running entity, in three stages. A turn works on a draft. Its commit makes that
 * the current state, which the next turn sees at once. A write then makes it the saved state. Turns
 * do not wait for the store, so many share a write, but whatever leaves the entity waits in `whenSaved`.
 */
import { wallTime } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { randomText } from '../core/random-text.js';
import { tracing } from '../core/tracing.js';
import { OnceRecords, type Outcome } from './once-records.js';
import type { Settings } from './options.js';
import type { EncodedState } from './state-codec.js';
import { escapeText, type Job, type StoreClient } from './stores/client.js';
import type { EntityKey, EntityWrite, Loaded, OnceRecord, StoredEntity } from './stores/store.js';

/** Called with an error if what it waited for was rolled back, or will never be saved. */
export type Waiter = (error?: ActorwireError) => void;

export interface StateListener {
  /** Whether this node may still act for the entity. */
  holdsLease(): boolean;
  /** A changed state was saved. */
  changed(state: EncodedState): void;
  /** A write was made that has an alarm, or that removed one. */
  alarmSaved(time: number | undefined): void;
  /**
   * Nothing more will be saved. Without an error, someone else has written or may have.
   * @param hadOwnChanges - Whether changes are lost that running the calls again would not make.
   */
  lost(error: ActorwireError | undefined, hadOwnChanges: boolean): void;
}

/** The call whose outcome a commit records. */
export interface OnceCall {
  readonly key: string;
  readonly message: string;
  readonly outcome: Outcome;
}

interface Snapshot {
  readonly state: EncodedState;
  /** False while the state is the initial one, which is not stored. */
  readonly exists: boolean;
  readonly alarm: number | undefined;
}

interface Draft {
  value: unknown;
  exists: boolean;
  alarm: number | undefined;
  readonly waiters: Waiter[];
}

/** What goes into one write, and who waits for it. */
interface Batch {
  readonly records: OnceRecord[];
  hasOwnChanges: boolean;
  readonly waiters: Waiter[];
}

interface Write {
  readonly batch: Batch;
  readonly snapshot: Snapshot;
  readonly version: string | undefined;
}

// A counter alone would repeat after a deletion, and let a stale process overwrite the new entity.
let versionPrefix: string | undefined;
let versions = 0;

function newVersion(): string {
  return (versionPrefix ??= randomText(9)) + (versions++).toString(36);
}

export function keyOf(name: string, id: string): EntityKey {
  return { name: escapeText(name), id: escapeText(id) };
}

export class PersistentState implements Job<EntityWrite, boolean> {
  /** How many drafts were rolled back after code outside their turn could have seen them. */
  undone = 0;
  /** How many writes have left for the store. */
  writes = 0;
  isInTurn = false;
  /** Whether the saved state may be out of date. Nothing more is written then. */
  isAbandoned = false;
  /** Whether a write may have been made after the next owner had loaded the entity. */
  mayHaveWrittenLate = false;
  readonly #settings: Settings;
  readonly #store: StoreClient;
  readonly #listener: StateListener;
  readonly #key: EntityKey;
  #records: OnceRecords | undefined;
  #version: string | undefined;
  #saved: Snapshot;
  #current: Snapshot;
  #draft: Draft | undefined;
  /** The state as this turn has read it. Where that is a copy, no other turn sees it. */
  #read: unknown;
  #unsaved: Batch | undefined;
  #writing: Write | undefined;
  #loss: ActorwireError | undefined;

  /** Throws if neither the stored state nor, where there is none, the initial one can be used. */
  constructor(
    readonly id: string,
    { entity, records }: Loaded,
    settings: Settings,
    store: StoreClient,
    listener: StateListener,
  ) {
    this.#settings = settings;
    this.#store = store;
    this.#listener = listener;
    this.#key = keyOf(settings.name, id);
    const stored = entity && settings.codec.fromStored(entity, id);
    const state = stored ?? settings.codec.encode(settings.initial(id));
    this.#saved = this.#current = { state, exists: stored !== undefined, alarm: entity?.alarm };
    this.#version = entity?.version;
    if (records.length > 0) this.#records = new OnceRecords(settings.once, records);
  }

  get value(): unknown {
    if (this.#draft) return this.#draft.value;
    const { state } = this.#current;
    return this.isInTurn ? (this.#read ??= state.value) : state.value;
  }

  get alarm(): number | undefined {
    return this.#current.alarm;
  }

  get saved(): EncodedState {
    return this.#saved.state;
  }

  get records(): OnceRecords {
    return (this.#records ??= new OnceRecords(this.#settings.once, []));
  }

  /** Whether all that the entity's code can see is saved, and is still this node's to show. */
  get isSaved(): boolean {
    const isClean = !this.#draft && !this.#unsaved && !this.#writing;
    return this.#listener.holdsLease() && isClean && !this.#loss;
  }

  set(value: unknown): void {
    this.#edit({ value, exists: true });
  }

  setAlarm(alarm: number | undefined): void {
    this.#edit(alarm === undefined ? { alarm } : { alarm, exists: true });
  }

  delete(): void {
    this.#edit({ value: this.#settings.initial(this.id), exists: false, alarm: undefined });
  }

  /**
   * Ends the turn. If it throws, since the state or the answer is invalid, call `rollBack`.
   * @param isCall - False for the turn of a timer, a hook or other work of the entity's own.
   */
  commit(isCall: boolean, once?: OnceCall): void {
    const draft = this.#draft;
    if (!draft && this.#read !== undefined) {
      this.#settings.codec.checkUnchanged(this.#current.state, this.#read);
    }
    const next = draft ? this.#snapshotOf(draft) : this.#current;
    if (once) {
      const record = this.records.create(once.key, once.message, once.outcome);
      this.records.add(once.key, record);
      this.#batch().records.push(record);
    }
    this.isInTurn = false;
    this.#read = undefined;
    if (!draft) return;
    this.#draft = undefined;
    this.#advanceTo(next, isCall);
    for (const waiter of draft.waiters) this.whenSaved(waiter);
  }

  /** @param wasVisible - Whether other code has had a chance to run since the turn began. */
  rollBack(wasVisible: boolean): void {
    const draft = this.#draft;
    this.isInTurn = false;
    this.#draft = this.#read = undefined;
    if (!draft) return;
    if (wasVisible) this.undone++;
    // Even a turn that never paused can have waiters, since it can feed another call's stream.
    for (const waiter of draft.waiters) waiter(undoneError());
  }

  /** Writes even if nothing has changed, to learn whether someone else has written. */
  verify(): void {
    this.#batch();
  }

  /** Calls `waiter` once all that can be seen now is saved. Waiters are called in order. */
  whenSaved(waiter: Waiter): void {
    if (this.#draft && !this.isAbandoned) this.#draft.waiters.push(waiter);
    else this.whenCommitsSaved(waiter);
  }

  /** As `whenSaved`, for a waiter that cannot have seen the turn that is under way. */
  whenCommitsSaved(waiter: Waiter): void {
    if (this.#loss) return waiter(this.#loss);
    // The write that is under way may succeed though another node has changed the entity since.
    if (this.isAbandoned) return void this.#batch().waiters.push(waiter);
    const pending = this.#unsaved ?? this.#writing?.batch;
    if (pending) pending.waiters.push(waiter);
    else waiter();
  }

  /** Gives up what is unsaved, as after a conflict. A write that is under way is heard out first. */
  abandon(): void {
    this.isAbandoned = true;
    if (!this.#writing) this.#lose(undefined);
  }

  input(): EntityWrite | undefined {
    if (!this.#listener.holdsLease() || !this.#unsaved) return undefined;
    const batch = this.#unsaved;
    const entity = this.#toStored(this.#current);
    this.#unsaved = undefined;
    this.writes++;
    this.#writing = { batch, snapshot: this.#current, version: entity?.version };
    const { name, id } = this.#key;
    return { name, id, expected: this.#version, entity, records: batch.records };
  }

  done(wasWritten: boolean): void {
    const write = this.#writing;
    if (!write) return this.#lose(undefined);
    if (!wasWritten) return this.#refused(write.batch);
    const { alarm } = write.snapshot;
    if ((alarm ?? this.#saved.alarm) !== undefined) this.#listener.alarmSaved(alarm);
    this.#version = write.version;
    this.mayHaveWrittenLate = !this.#listener.holdsLease();
    // The write stays in place meanwhile, so that a waiter that is added now keeps its turn.
    for (const waiter of write.batch.waiters) waiter();
    this.#saved = write.snapshot;
    this.#writing = undefined;
    if (this.isAbandoned) this.#lose(undefined);
    else if (this.#unsaved) this.#store.saves.add(this);
  }

  failed(error: ActorwireError): void {
    if (this.#listener.holdsLease()) return this.#lose(error);
    // A write often times out as its node wakes from a stall. The next owner can still take its calls.
    this.mayHaveWrittenLate = error.code === 'OUTCOME_UNKNOWN';
    this.#lose(this.mayHaveWrittenLate ? error : undefined);
  }

  /** A store drops an entity that has only once-records when they expire, and that is no conflict. */
  #refused(batch: Batch): void {
    const mayHaveExpired = !this.#saved.exists && this.#version !== undefined;
    if (!mayHaveExpired || this.isAbandoned) return this.#lose(undefined);
    const later = this.#unsaved;
    this.#unsaved = {
      records: batch.records.concat(later?.records ?? []),
      waiters: batch.waiters.concat(later?.waiters ?? []),
      hasOwnChanges: batch.hasOwnChanges || later?.hasOwnChanges === true,
    };
    this.#version = this.#writing = undefined;
    this.#store.saves.add(this);
  }

  #edit(change: Partial<Draft>): void {
    const { exists, alarm } = this.#current;
    Object.assign((this.#draft ??= { value: this.value, exists, alarm, waiters: [] }), change);
    if (this.isInTurn) return;
    // Code that runs beside the mail has no turn, so each of its changes stands alone.
    try {
      this.commit(false);
    } catch (error) {
      this.rollBack(false);
      throw error;
    }
  }

  #snapshotOf({ value, exists, alarm }: Draft): Snapshot {
    const { state } = this.#current;
    const isSame = state.isFrozen && value === state.value;
    const encoded = isSame ? state : this.#settings.codec.encode(value);
    return { state: encoded.json === state.json ? state : encoded, exists, alarm };
  }

  #advanceTo(next: Snapshot, isCall: boolean): void {
    const { state, exists, alarm } = this.#current;
    if (next.state === state && next.exists === exists && next.alarm === alarm) return;
    this.#current = next;
    const batch = this.#batch();
    batch.hasOwnChanges ||= !isCall;
    if (next.state === state) return;
    batch.waiters.push((error) => {
      if (error) return;
      this.#saved = next;
      if (!this.isAbandoned) this.#listener.changed(next.state);
    });
  }

  #batch(): Batch {
    const isNew = !this.#unsaved;
    const batch = (this.#unsaved ??= { records: [], waiters: [], hasOwnChanges: false });
    if (isNew && !this.#writing && !this.#loss) this.#store.saves.add(this);
    const span = tracing.tracer?.start('store', 'save');
    if (span) batch.waiters.push((error) => span.end(error));
    return batch;
  }

  /** A deleted entity stays as long as its once-records do, so that a version still guards them. */
  #toStored({ state, exists, alarm }: Snapshot): StoredEntity | undefined {
    const expiresAt = exists ? undefined : (this.#records?.expiresAt ?? 0);
    if (expiresAt !== undefined && expiresAt <= wallTime()) return undefined;
    const data = this.#settings.codec.toStored(exists ? state : undefined);
    return { version: newVersion(), data, alarm, expiresAt };
  }

  #lose(error: ActorwireError | undefined): void {
    if (this.#loss) return;
    const loss = error ?? failure('UNAVAILABLE', 'Another process has taken over the entity.');
    const batches = [this.#writing?.batch, this.#unsaved];
    const waiters = [...batches, this.#draft].flatMap((stage) => stage?.waiters ?? []);
    this.#loss = loss;
    this.isAbandoned = true;
    this.#writing = this.#unsaved = this.#draft = undefined;
    this.#listener.lost(
      error,
      batches.some((batch) => batch?.hasOwnChanges),
    );
    for (const waiter of waiters) waiter(loss);
  }
}

export function undoneError(): ActorwireError {
  const problem = 'A handler ran beside the mail while another changed the state and then failed.';
  return failure('FAILED', `${problem} It was ended, since it may have seen that change.`);
}
