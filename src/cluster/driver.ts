/*
 * What the nodes of a channel need of the server that they share: a log, membership and messages.
 * Each operation is atomic, and decides nothing beyond what its comment says. docs/redis-layout.md
 * describes the stored fields, and log/batch.ts the lines of a batch.
 */
import type { ActorwireError } from '../core/errors.js';

/** How long the server remembers the last write of a process, so that a repeat adds nothing twice. */
export const RECEIPT_LIFETIME = 600_000;

/** How long after a loss the server tracks which keys change, so that nodes can put states back. */
export const TRACKING_PERIOD = 3_600_000;

/** How long the server keeps a change of access for nodes that are away, and how many at most. */
export const ACCESS_LIFETIME = 3_600_000;
export const MAX_ACCESS_CHANGES = 10_000;

/** How long the server keeps a node's mail from when its first was added, and how many at most. */
export const MAIL_LIFETIME = 10_000;
export const MAX_MAIL = 50_000;

/** Supplies one process with connections to the server. */
export interface ChannelDriver {
  /** The id of this process among those of the channel. */
  readonly self: string;
  /** False from when any job fails until all work again, and once closed. */
  readonly isUp: boolean;
  /**
   * Runs `job` on one connection after another, and resolves when it first calls `working`. If the
   * job fails before that, this rejects and tries no more.
   */
  start(job: (store: ChannelStore, working: () => void) => Promise<unknown>): Promise<void>;
  /** Turns the failure of an operation into an error for users. */
  explain(cause: unknown): ActorwireError;
  close(): void;
}

/** A channel on the server, over one connection. Operations run in order, and none is repeated. */
export interface ChannelStore extends LogStore, MemberStore, MessageStore {
  readonly isOpen: boolean;
  readonly ended: Promise<unknown>;
  /** Ends the connection, and rejects the operations that wait. */
  end(reason: unknown): void;
  /** Gives up to `count` records after each cursor. If there are none, it waits up to `wait` for one. */
  read(cursors: Cursors, count: number, wait: number): Promise<NewRecords>;
}

export interface LogStore {
  inspect(): Promise<LogStatus>;
  /** Gives false, and does nothing, if the meta is not as expected. */
  amend(amendment: Amendment): Promise<boolean>;
  /**
   * Numbers and appends a write, and keeps its states and history. A repeat adds only the batches
   * that are missing. Gives `undefined`, and does nothing, if `epoch` is over.
   */
  append(epoch: string, write: Write): Promise<Receipt | undefined>;
  /** Says what an error of `append` means. */
  judge(error: unknown): { readonly addedNothing: boolean; readonly isFull: boolean };
  /** Drops the oldest of the log and of history from a full server. Gives how many messages went. */
  makeRoom(epoch: string): Promise<number>;
  load(): Promise<StoredChannel>;
  loadStates(): Promise<StoredStates>;
  /**
   * Appends the states whose keys have not changed since tracking began, without tracking them, and
   * then changes the meta. Gives how many were over `maxKeys`. Gives `undefined`, and does nothing,
   * if the meta is not as expected or tracking has ended.
   */
  putBack(change: MetaChange, batches: readonly BatchText[]): Promise<number | undefined>;
}

export interface MemberStore {
  /** Renews this node's lease, and drops all that has aged. Gives `undefined` if `epoch` is over. */
  beat(epoch: string, term: Term): Promise<Heartbeat | undefined>;
  /** Stores a version of this node's peers. Gives false if that does not follow the stored version. */
  announce(term: Term, announcement: Announcement): Promise<boolean>;
  /** The fields and values of a node's peers in turn, with `version` among them. */
  loadPeers(node: string): Promise<readonly string[]>;
  /** Lists this node as closed, which no later beat undoes. */
  markClosed(term: Term): Promise<unknown>;
}

export interface MessageStore {
  /** Appends a change of access, with `after` as the id of the one before it. Gives who must hear it. */
  addAccessChange(number: number, type: string, identityKey: string): Promise<Roll>;
  loadAccessChanges(after: string): Promise<readonly StoredRecord[]>;
  addAnswer(node: string, answer: string): Promise<unknown>;
  /** Removes and gives the oldest answers that were left for this node. */
  takeAnswers(count: number): Promise<readonly string[]>;
  /** Leaves mail for a node. Gives false, and does nothing, if that is no member or has too much. */
  addMail(node: string, mail: string): Promise<boolean>;
  /** Removes and gives some of this node's oldest mail. If there is none, it waits up to `wait` for one. */
  takeMail(count: number, wait: number): Promise<readonly string[]>;
}

/** An id of the form `time-count`, then names and values in turn. */
export type StoredRecord = readonly [id: string, fields: readonly string[]];

/** The id of the last record that was read from each of the server's three sequences. */
export type Cursors = Readonly<Record<'log' | 'presence' | 'access', string>>;
export type NewRecords = { -readonly [Name in keyof Cursors]?: readonly StoredRecord[] };

/** The fields that describe the log, such as `epoch`, `head`, the limits and what recovery needs. */
export type Meta = Readonly<Record<string, string | undefined>>;

export interface LogStatus {
  readonly meta: Meta;
  /** Differs after each restart or failover of the server. */
  readonly run: string;
  /** The server's time, in microseconds. */
  readonly micros: number;
  /** `unmarked`: the first release began the tracking, and no `amend` has run since. */
  readonly tracking: 'off' | 'unmarked' | 'marked';
}

export interface MetaChange {
  /** The present values of some fields, with an empty text for a field that is absent. */
  readonly expect: Readonly<Record<string, string>>;
  /** `$head` in a value stands for the number of the last entry. `null` removes the field. */
  readonly set: Readonly<Record<string, string | null>>;
}

export interface Amendment extends MetaChange {
  /** What is emptied first. Emptying `changed` begins the tracking of changed keys afresh. */
  readonly empty: readonly ('meta' | 'log' | 'states' | 'streamStates' | 'history' | 'changed')[];
  readonly setIfAbsent: Readonly<Record<string, string>>;
}

export interface BatchText {
  readonly count: number;
  readonly lines: string;
  readonly extras: string;
  /** Whether the server keeps any of it outside the log, as a state or as history. */
  readonly outlivesLog: boolean;
}

export interface Write {
  /** Rises with each write of one process. */
  readonly number: number;
  readonly batches: readonly BatchText[];
}

export interface Receipt {
  readonly head: number;
  /** How many new keys were over `maxKeys`. */
  readonly refused: number;
}

/** The states of `toClient` and of streams, each as fields and values in turn. */
export type StoredStates = Readonly<Record<'states' | 'streamStates', readonly string[]>>;

export interface StoredChannel extends StoredStates {
  readonly meta: Meta;
  /** The newest batch comes first. */
  readonly log: readonly StoredRecord[];
  readonly history: readonly string[];
  /** The server's time. */
  readonly now: number;
}

/** How long after a node was last heard from its lease ends, and the server forgets it. */
export interface Term {
  readonly lease: number;
  readonly lifetime: number;
}

/** The nodes that the server knows of. */
export interface Roll {
  /** The server's time. */
  readonly now: number;
  /** When the lease of each node that hears changes of access ends. It is 0 once the node has closed. */
  readonly members: ReadonlyMap<string, number>;
  /** The version of the peers of each node whose lease lasts. */
  readonly versions: ReadonlyMap<string, number>;
}

export interface Heartbeat extends Roll {
  readonly head: number;
  /** The id of the last change of access. */
  readonly lastAccess: string;
  /** The meta's `streamStatesLineage`. */
  readonly lineage: string;
}

export interface Announcement {
  readonly version: number;
  /** The lines are all of the node's peers, not the changes since the last version. */
  readonly isWhole: boolean;
  readonly lines: string;
}
