/*
 * The state of one running entity, in three stages. A turn works on a draft. Its commit makes that
 * the current state, which the next turn sees at once. A write then makes it the saved state. Turns
 * do not wait for the store, so many share a write, but whatever leaves the entity waits in `whenSaved`.
 */
import { wallTime } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { randomText } from '../core/random-text.js';
import { tracing } from '../core/tracing.js';
import { isRefusal, takeover } from './errors.js';
import type { Loss } from './fate.js';
import { Ledger, type MessageDraft } from './messages/ledger.js';
import { OnceRecords, type Outcome } from './once-records.js';
import type { Settings } from './options.js';
import type { EncodedState } from './state-codec.js';
import type { Job } from './stores/batcher.js';
import type { StoreClient } from './stores/client.js';
import type { NewMessage } from './stores/message-store.js';
import { keyOf } from './stores/operations.js';
import {
  hasState,
  type EntityKey,
  type EntityWrite,
  type Loaded,
  type OnceRecord,
  type StoredEntity,
} from './stores/store.js';

/** Called with an error if what it waited for was rolled back, or will never be saved. */
export type Waiter = (error?: ActorwireError) => void;

export interface StateListener {
  /** If this node may no longer act for the entity, this abandons the state before it returns. */
  checkLease(): void;
  /** A changed state was saved. */
  changed(state: EncodedState): void;
  /** A write was made that has an alarm, or that removed one. */
  alarmSaved(time: number | undefined): void;
  /**
   * Nothing more will be saved.
   * @param hadOwnChanges - Whether changes are lost that running the calls again would not make.
   */
  lost(loss: Loss, hadOwnChanges: boolean): void;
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
  /** Whether the turn has set, cleared or rung the alarm, even if it left the same time. */
  touchesAlarm: boolean;
  readonly waiters: Waiter[];
}

/** What goes into one write, and who waits for it. */
interface Batch {
  readonly records: OnceRecord[];
  messages: MessageDraft | undefined;
  hasOwnChanges: boolean;
  readonly waiters: Waiter[];
  /** The characters of JSON in its states and records, which its waiters may all keep in memory. */
  size: number;
  /** The last state that watchers are to be shown once it is saved. */
  shown: { snapshot: Snapshot } | undefined;
}

interface Write {
  readonly batch: Batch;
  readonly snapshot: Snapshot;
  readonly version: string | undefined;
}

/** Past this many unsaved characters in all entities of a store, each waits for its own write. */
const MAX_UNSAVED = 16 * 2 ** 20;
/** An entity also waits for its write once that holds this many messages, so that no write grows without end. */
const MAX_UNSAVED_MESSAGES = 1000;
/** How long the row stays that fences an entity with no state. A late write is expected within it. */
const FENCE_AGE = 600_000;

// A counter alone would repeat after a deletion, and let a stale process overwrite the new entity.
let versionPrefix: string | undefined;
let versions = 0;

function newVersion(): string {
  return (versionPrefix ??= randomText(9)) + (versions++).toString(36);
}

export class PersistentState implements Job<EntityWrite, boolean> {
  /** How many drafts were rolled back after code outside their turn could have seen them. */
  undone = 0;
  /** How many writes have left for the store. */
  writes = 0;
  isInTurn = false;
  /** Whether the saved state may be out of date. Nothing more is written then. */
  isAbandoned = false;
  /** Whether a write may have been made, or may yet be, after the entity's next load. */
  isInDoubt = false;
  readonly #settings: Settings;
  readonly #store: StoreClient;
  readonly #listener: StateListener;
  readonly #key: EntityKey;
  #records: OnceRecords | undefined;
  #ledger: Ledger | undefined;
  #version: string | undefined;
  #saved: Snapshot;
  #current: Snapshot;
  #draft: Draft | undefined;
  /** The state as this turn has read it. Where that is a copy, no other turn sees it. */
  #read: unknown;
  #unsaved: Batch | undefined;
  #writing: Write | undefined;
  #loss: ActorwireError | undefined;
  #isStarting = false;
  /** What `started` did to an alarm that was due. It takes effect when that alarm rings. */
  #nextAlarm: number | undefined;
  /** Until this time the entity keeps a row even if it has no state. */
  #fencedUntil: number;
  #isComparing = false;

  /**
   * Throws if neither the stored state nor, where there is none, the initial one can be used.
   * @param isDeleting - If true, the stored state is not read, and the first turn must delete it.
   */
  constructor(
    readonly id: string,
    { entity, records, timers }: Loaded,
    settings: Settings,
    store: StoreClient,
    listener: StateListener,
    isDeleting = false,
  ) {
    this.#settings = settings;
    this.#store = store;
    this.#listener = listener;
    this.#key = keyOf(settings.name, id);
    const stored = entity && !isDeleting ? settings.codec.fromStored(entity, id) : undefined;
    const state = stored?.state ?? settings.codec.encode(settings.initial(id));
    const exists = stored !== undefined || hasState(entity);
    this.#saved = this.#current = { state, exists, alarm: entity?.alarm };
    this.#version = entity?.version;
    this.#fencedUntil = entity?.expiresAt ?? 0;
    if (records.length > 0) this.#records = new OnceRecords(settings.once, records);
    if (timers?.length) this.#ledger = new Ledger(timers);
    // The next load might make other values of a default or a migration, so these are saved first.
    if (stored?.isChanged) this.#batch();
  }

  get value(): unknown {
    if (this.#draft) return this.#draft.value;
    const { state } = this.#current;
    return this.isInTurn ? (this.#read ??= state.value) : state.value;
  }

  get alarmTime(): number | undefined {
    return (this.#draft ?? this.#current).alarm;
  }

  get ledger(): Ledger {
    return (this.#ledger ??= new Ledger([]));
  }

  get isAlarmDue(): boolean {
    return (this.#current.alarm ?? Infinity) <= wallTime();
  }

  /** The characters of JSON in the state, the once-records and the timers. */
  get size(): number {
    return this.#current.state.json.length + (this.#records?.size ?? 0) + (this.#ledger?.size ?? 0);
  }

  get saved(): EncodedState {
    return this.#saved.state;
  }

  get records(): OnceRecords {
    return (this.#records ??= new OnceRecords(this.#settings.once, []));
  }

  /** Whether all that the entity's code can see is saved, and is still this node's to show. */
  get isSaved(): boolean {
    return !this.#draft && !this.hasUnsavedCommits && !this.isAbandoned;
  }

  get hasUnsavedCommits(): boolean {
    return this.#unsaved !== undefined || this.#writing !== undefined;
  }

  get isStoreBehind(): boolean {
    const messages = this.#unsaved?.messages?.addedCount ?? 0;
    return this.#store.unsavedSize > MAX_UNSAVED || messages >= MAX_UNSAVED_MESSAGES;
  }

  checkLease(): void {
    this.#listener.checkLease();
  }

  /** @param isStart - True for the turn of the `started` hook. */
  beginTurn(isStart: boolean): void {
    this.isInTurn = true;
    this.#isStarting = isStart;
  }

  set(value: unknown): void {
    this.#edit({ value, exists: true });
  }

  setAlarm(alarm: number | undefined): void {
    // The alarm that is due has probably woken the entity, and would never run if `started` replaced it.
    const isDeferred = this.isInTurn && this.#isStarting && !this.#draft?.touchesAlarm;
    if (isDeferred && this.isAlarmDue) this.#nextAlarm = alarm;
    else this.#edit({ alarm, touchesAlarm: true, ...(alarm !== undefined && { exists: true }) });
  }

  /** Clears the alarm that is due, as part of the turn that runs it. */
  takeAlarm(): void {
    this.setAlarm(this.#nextAlarm);
  }

  delete(): void {
    const value = this.#settings.initial(this.id);
    this.#ledger?.unscheduleAll();
    this.#edit({ value, exists: false, alarm: undefined, touchesAlarm: true });
  }

  /** Adds a message or a timer to the turn. An entity exists while it has a timer, as with an alarm. */
  post(message: NewMessage, onSaved: () => void): void {
    this.ledger.add(message);
    this.#edit(message.timer === undefined ? {} : { exists: true }, (error) => error ?? onSaved());
  }

  /** Deletes a message or a timer, as part of the turn that handles it. */
  take(message: NewMessage): void {
    this.ledger.take(message);
    this.#edit({});
  }

  unschedule(key: string): void {
    if (!this.#ledger?.hasTimer(key)) return;
    this.#ledger.unschedule(key);
    this.#edit({});
  }

  /**
   * Ends the turn, and gives whether it left anything to save. If it throws, since the state or the
   * answer is invalid, call `rollBack`.
   * @param isCall - False for the turn of a timer, a hook or other work of the entity's own.
   */
  commit(isCall: boolean, once?: OnceCall): boolean {
    const draft = this.#draft;
    if (!draft && this.#read !== undefined) {
      this.#settings.codec.checkUnchanged(this.#current.state, this.#read);
    }
    const next = draft ? this.#snapshotOf(draft) : this.#current;
    if (once) {
      const record = this.records.create(once.key, once.message, once.outcome);
      this.records.add(once.key, record);
      this.#batch(record.data.length).records.push(record);
    }
    this.isInTurn = false;
    this.#read = undefined;
    if (!draft) return once !== undefined;
    this.#draft = undefined;
    if (draft.touchesAlarm) this.#nextAlarm = undefined;
    // An alarm that is set again to the time that has just rung is saved too, so that it rings again.
    const ringsAgain = draft.touchesAlarm && this.isAlarmDue;
    const messages = this.#ledger?.commit();
    const hasChanged = !isSame(next, this.#current) || ringsAgain || messages !== undefined;
    if (hasChanged) this.#advanceTo(next, messages, isCall);
    for (const waiter of draft.waiters) this.whenSaved(waiter);
    return hasChanged || once !== undefined;
  }

  /** @param wasVisible - Whether other code has had a chance to run since the turn began. */
  rollBack(wasVisible: boolean): void {
    const draft = this.#draft;
    this.isInTurn = false;
    this.#draft = this.#read = undefined;
    this.#ledger?.rollBack();
    if (!draft) return;
    if (wasVisible) this.undone++;
    // Even a turn that never paused can have waiters, since it can feed another call's stream.
    for (const waiter of draft.waiters) waiter(undoneError());
  }

  /** Writes a new version even if nothing has changed, so that no earlier write can land afterwards. */
  fence(): void {
    this.#keepRow();
    this.#batch();
  }

  /**
   * Reads the store, and gives the state up if someone else has written. A write does that anyway.
   * @param onFailure - The store did not answer. By default, the next poll meets that too, and reports it.
   */
  compareVersions(onFailure?: () => void): void {
    if (this.hasUnsavedCommits || this.#isComparing) return;
    const { writes } = this;
    this.#isComparing = true;
    this.#store.loads.add({
      input: () => (this.isAbandoned ? undefined : this.#key),
      done: ({ entity }) => {
        this.#isComparing = false;
        const isCurrent = entity ? entity.version === this.#version : !this.#saved.exists;
        if (isCurrent || this.writes !== writes) return;
        this.#lose(takeover());
        this.#listener.alarmSaved(entity?.alarm);
      },
      failed: () => {
        this.#isComparing = false;
        onFailure?.();
      },
    });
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
    if (!this.#writing) this.#lose(takeover());
  }

  input(): EntityWrite | undefined {
    this.checkLease();
    if (!this.#unsaved || this.isAbandoned) return undefined;
    const batch = this.#unsaved;
    // Only a row lets the next owner fence this write, whose messages could else land after later ones.
    if (batch.messages?.addedCount) this.#keepRow();
    const entity = this.#toStored(this.#current);
    this.#unsaved = undefined;
    this.writes++;
    this.#writing = { batch, snapshot: this.#current, version: entity?.version };
    const { name, id } = this.#key;
    const { exists, state } = this.#current;
    const entries = this.#settings.indexes.entriesToSave(exists ? state : undefined);
    const { records, messages } = batch;
    return {
      name,
      id,
      expected: this.#version,
      entity,
      records,
      entries,
      messages: messages?.changes,
    };
  }

  done(wasWritten: boolean): void {
    const write = this.#writing as Write;
    if (!wasWritten) return this.#conflicted(write.batch);
    const { alarm } = write.snapshot;
    if ((alarm ?? this.#saved.alarm) !== undefined) this.#listener.alarmSaved(alarm);
    this.#version = write.version;
    this.checkLease();
    // The next owner may have loaded the entity before this write was made.
    this.isInDoubt = this.isAbandoned;
    // The write stays in place meanwhile, so that a waiter that is added now keeps its turn.
    for (const waiter of write.batch.waiters) waiter();
    this.#saved = write.snapshot;
    this.#writing = undefined;
    this.#store.unsavedSize -= write.batch.size;
    if (this.isAbandoned) this.#lose(takeover());
    else if (this.#unsaved) this.#store.saves.add(this);
  }

  failed(error: ActorwireError): void {
    this.checkLease();
    if (error.code === 'OUTCOME_UNKNOWN') {
      this.isInDoubt = true;
      return this.#lose({ kind: 'doubt', error });
    }
    // A write often times out as its node wakes from a stall. The next owner can still take its calls.
    if (this.isAbandoned) return this.#lose(takeover());
    this.#lose({ kind: isRefusal(error) ? 'refusal' : 'outage', error });
  }

  /** A store drops an entity that has only once-records when they expire, and that is no conflict. */
  #conflicted(batch: Batch): void {
    const mayHaveExpired = !this.#saved.exists && this.#version !== undefined;
    if (!mayHaveExpired || this.isAbandoned) return this.#lose(takeover());
    const later = this.#unsaved;
    this.#unsaved = {
      records: batch.records.concat(later?.records ?? []),
      messages: later?.messages
        ? (batch.messages?.append(later.messages) ?? later.messages)
        : batch.messages,
      waiters: batch.waiters.concat(later?.waiters ?? []),
      hasOwnChanges: batch.hasOwnChanges || later?.hasOwnChanges === true,
      size: batch.size + (later?.size ?? 0),
      shown: undefined,
    };
    this.#version = this.#writing = undefined;
    this.#store.saves.add(this);
  }

  #keepRow(): void {
    if (!this.#current.exists) this.#fencedUntil = Math.ceil(wallTime() + FENCE_AGE);
  }

  #edit(change: Partial<Draft>, waiter?: Waiter): void {
    const { exists, alarm } = this.#current;
    this.#draft ??= { value: this.value, exists, alarm, touchesAlarm: false, waiters: [] };
    Object.assign(this.#draft, change);
    if (waiter) this.#draft.waiters.push(waiter);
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
    const isKept = state.isFrozen && value === state.value;
    const encoded = isKept ? state : this.#settings.codec.encode(value);
    if (exists && !isKept) this.#settings.indexes.check(encoded);
    return { state: encoded.json === state.json ? state : encoded, exists, alarm };
  }

  #advanceTo(next: Snapshot, messages: MessageDraft | undefined, isCall: boolean): void {
    const isNewState = next.state !== this.#current.state;
    this.#current = next;
    const batch = this.#batch((isNewState ? next.state.json.length : 0) + (messages?.size ?? 0));
    if (messages) batch.messages = batch.messages?.append(messages) ?? messages;
    batch.hasOwnChanges ||= !isCall;
    if (!isNewState) return;
    // Code that runs beside the mail cannot be made to wait, so watchers then skip to its last state.
    if (batch.shown && this.isStoreBehind) return void (batch.shown.snapshot = next);
    const shown = (batch.shown = { snapshot: next });
    batch.waiters.push((error) => {
      if (error) return;
      this.#saved = shown.snapshot;
      if (!this.isAbandoned) this.#listener.changed(shown.snapshot.state);
    });
  }

  /** Gives the batch of the next write, and adds `size` characters to it. */
  #batch(size = 0): Batch {
    const isNew = !this.#unsaved;
    const batch = (this.#unsaved ??= {
      records: [],
      messages: undefined,
      waiters: [],
      hasOwnChanges: false,
      size: 0,
      shown: undefined,
    });
    if (!this.#loss) {
      batch.size += size;
      this.#store.unsavedSize += size;
    }
    if (isNew && !this.#writing && !this.#loss) this.#store.saves.add(this);
    const span = tracing.tracer?.start('store', 'save', undefined, this.#settings.name);
    if (span) batch.waiters.push((error) => span.end(error));
    return batch;
  }

  /** A deleted entity stays as long as its once-records do, so that a version still guards them. */
  #toStored({ state, exists, alarm }: Snapshot): StoredEntity | undefined {
    const expiresAt = exists
      ? undefined
      : Math.max(this.#records?.expiresAt ?? 0, this.#fencedUntil);
    if (expiresAt !== undefined && expiresAt <= wallTime()) return undefined;
    const data = this.#settings.codec.toStored(exists ? state : undefined);
    return { version: newVersion(), data, alarm, expiresAt };
  }

  #lose(loss: Loss): void {
    if (this.#loss) return;
    const batches = [this.#writing?.batch, this.#unsaved];
    const waiters = [...batches, this.#draft].flatMap((stage) => stage?.waiters ?? []);
    for (const batch of batches) this.#store.unsavedSize -= batch?.size ?? 0;
    this.#loss = loss.error;
    this.isAbandoned = true;
    this.#writing = this.#unsaved = this.#draft = undefined;
    this.#listener.lost(
      loss,
      batches.some((batch) => batch?.hasOwnChanges),
    );
    for (const waiter of waiters) waiter(loss.error);
  }
}

function isSame(a: Snapshot, b: Snapshot): boolean {
  return a.state === b.state && a.exists === b.exists && a.alarm === b.alarm;
}

export function undoneError(): ActorwireError {
  const problem = 'A handler ran beside the mail while another changed the state and then failed.';
  return failure('FAILED', `${problem} It was ended, since it may have seen that change.`);
}
