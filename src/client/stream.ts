import { Subject, type Observable } from 'rxjs';
import type { output } from 'zod/v4/core';
import type { Wanted } from '../channel/client-frames.js';
import type { StreamContract } from '../channel/contract.js';
import type { StreamSchema } from '../channel/stream.js';
import { sharedMacrotask } from '../core/env.js';
import type { ActorwireError, Report } from '../core/errors.js';
import { Guarded, guarded } from '../core/guarded.js';
import type { Reply } from '../core/reply.js';
import { latestRow } from './list.js';
import { Mirror, withCurrent } from './mirror.js';
import { snapshotOf } from './snapshot.js';

/** Messages were missed and cannot be replayed. */
export interface Gap {
  /**
   * `expired`: they are past the server's replay limit. `restart`: the server lost its history.
   * `invalid`: the server or this client could not read one. `source`: the stream's source failed.
   * `reconnect`: the server cannot say what was missed. Later releases may add reasons.
   */
  readonly reason: 'expired' | 'restart' | 'invalid' | 'source' | 'reconnect' | (string & {});
}

/**
 * `loading` lasts until a stream has its snapshot or history. `stale` means that what it shows may
 * be out of date, as while the client reconnects. `failed` means that the server refused it.
 */
export type StreamStatus = 'loading' | 'live' | 'stale' | 'failed';

/** The messages of a stream. The client watches it while anything here has a subscriber. */
export interface EventStream<T> extends Observable<T> {
  /** The current status, then each change. */
  readonly status$: Observable<StreamStatus>;
  /** The gaps that may concern this stream. */
  readonly gaps$: Observable<Gap>;
}

/** A stream of one state. A late subscriber gets the current value first. */
export interface StateStream<T> extends EventStream<T> {
  /** The state, or `undefined` while there is none, now and after each change. */
  readonly latest$: Observable<T | undefined>;
  /** The state once the stream is `live`, or `undefined` if it has none. It leaves nothing subscribed. */
  snapshot(): Reply<T | undefined>;
}

/** A stream of states by key. A late subscriber gets the latest of each key first. */
export interface KeyedStream<T> extends EventStream<T> {
  /** The latest message of each key, now and after each change. It is never a half-loaded map. */
  readonly latest$: Observable<ReadonlyMap<string, T>>;
  /** The latest message of one key, or `undefined`, now and after each change. */
  latestOf(key: string | number): Observable<T | undefined>;
  /** All states once the stream is `live`. It leaves nothing subscribed. */
  snapshot(): Reply<ReadonlyMap<string, T>>;
}

/** A list. Each value is a whole list that the server had, and rows that did not change stay the same objects. */
export interface ListStream<Row> extends StateStream<readonly Row[]> {
  /** The row with this key, or `undefined`, now and after each change of that row. */
  latestOf(key: string | number): Observable<Row | undefined>;
}

/** What is broadcast to one topic. Its states are there only if the channel has a `key`. */
export type Topic<T> = KeyedStream<T>;

/** What `client.stream` gives for a stream of the contract. */
export type ClientStream<Stream extends StreamSchema> = {
  events: EventStream<output<Stream['message']>>;
  state: StateStream<output<Stream['message']>>;
  states: KeyedStream<output<Stream['message']>>;
  list: output<Stream['message']> extends readonly (infer Row)[] ? ListStream<Row> : never;
}[Stream['kind']];

/** How to watch a stream of states. */
export interface StreamOptions {
  /**
   * The server sends at most one update for each key in this many milliseconds, and always the last.
   * @default every update is sent
   */
  readonly throttle?: number | undefined;
}

/** How far a client has read. */
export interface Position {
  epoch: string;
  seq: number;
}

/** What puts a subscription on the connection, and takes it off. */
export interface StreamOwner {
  readonly report: Report;
  /** How long `snapshot()` waits for a stream to be live. */
  readonly snapshotTimeout: number;
  /** Hooks set this, to show the states that wait for a frame before a request ends. */
  beforeAnswer?: () => void;
  join(subscription: ClientSubscription): void;
  leave(subscription: ClientSubscription): void;
  reportGap(gap: Gap, concerned: ClientSubscription[]): void;
}

/** One topic, or one stream with one value of its params. It is on the wire while it is observed. */
export class ClientSubscription {
  readonly #statuses = new Subject<StreamStatus>();
  readonly gaps = new Subject<Gap>();
  #observers = 0;
  #view: Topic<unknown> | undefined;
  #mirror: Mirror | undefined;
  status: StreamStatus = 'loading';
  /** Why the server refused it, or the whole client. It counts only while the status is `failed`. */
  error: ActorwireError | undefined;
  /** Its id on the wire, or 0 while it is not there. Each join has a new one. */
  id = 0;
  /** The topic or the number by which the server's frames name it on this connection. */
  address: string | number | undefined;
  /** The last position that the server gave it. Unless it is held, the client's own may be further on. */
  position: Position | undefined;
  isHeld = false;
  /** The params as they were last given, from which hooks tell which of them are defaults. */
  givenParams: unknown;

  constructor(
    readonly owner: StreamOwner,
    readonly stream: StreamContract,
    readonly wanted: Omit<Wanted, 'id'>,
  ) {}

  /** Each join has a new one. */
  get mirror(): Mirror {
    return (this.#mirror ??= this.#newMirror());
  }

  /** What the application sees of it. The subscription holds it, so that it lives while it is observed. */
  get view(): Topic<unknown> {
    return (this.#view ??= this.#newView());
  }

  #newView(): Topic<unknown> {
    const { report } = this.owner;
    const latestOf = (key: string | number): Observable<unknown> =>
      this.#observe(() => this.mirror.latestOf(String(key)));
    const { kind, row } = this.stream;
    return Object.assign(
      this.#observe(() => this.mirror.messages$),
      {
        latest$: kind === 'state' ? latestOf('') : this.#observe(() => this.mirror.latest$),
        latestOf: row
          ? (key: string | number) => latestRow(latestOf(''), row, String(key), report)
          : latestOf,
        status$: this.#observe(
          () => withCurrent(this.#statuses, () => [this.status], report),
          true,
        ),
        gaps$: this.#observe(() => guarded(this.gaps, report), true),
        snapshot: () =>
          snapshotOf(this.view, () => (this.status === 'failed' ? this.error : undefined)).with({
            timeout: this.owner.snapshotTimeout,
          }),
        subscription: this,
      },
    ) as Topic<unknown>;
  }

  moveTo(epoch: string, seq: number, isHeld = false): void {
    // A snapshot from another numbering is no base for this one, even if a cut keeps the new one away.
    if (this.position && epoch !== this.position.epoch) this.mirror.synced = false;
    this.position = { epoch, seq };
    this.isHeld = isHeld;
  }

  setStatus(status: StreamStatus): void {
    if (status === this.status) return;
    this.mirror.settle(true);
    this.status = status;
    this.#statuses.next(status);
  }

  /** The server has refused it. The next subscriber to its messages asks again. */
  fail(error: ActorwireError): void {
    const { mirror } = this;
    this.error = error;
    this.#reset();
    this.setStatus('failed');
    mirror.end(error);
  }

  /** The client has closed. */
  end(refusal: ActorwireError | undefined): void {
    // It is off the wire, so losing its observers must not reset its last status and states.
    this.id = 0;
    if (refusal) {
      this.error = refusal;
      this.setStatus('failed');
    } else if (this.status === 'live') this.setStatus('stale');
    this.mirror.end();
    this.#statuses.complete();
    this.gaps.complete();
  }

  /** @param isPassive - Its subscribers do not make a stream that has failed try again. */
  #observe<T>(source: () => Observable<T>, isPassive = false): Observable<T> {
    return new Guarded((subscriber) => {
      this.#observers++;
      if (this.id === 0 && !(isPassive && this.status === 'failed')) this.owner.join(this);
      source().subscribe(subscriber);
      return () => {
        if (!isPassive) this.mirror.keepForReturn();
        // An effect that runs again, or `retry()`, is back before the event loop turns, and misses nothing.
        if (--this.#observers === 0) sharedMacrotask(this.#leaveIfUnused);
      };
    }, this.owner.report);
  }

  readonly #leaveIfUnused = (): void => {
    if (this.#observers > 0 || this.id === 0) return;
    this.mirror.end();
    this.#reset();
    this.status = 'loading';
  };

  #reset(): void {
    this.owner.leave(this);
    this.id = 0;
    this.address = this.position = undefined;
    this.isHeld = false;
    this.#mirror = undefined;
  }

  #newMirror(): Mirror {
    const { stream, wanted } = this;
    // The first release reports an unreadable event of `toClient` only as an error.
    const hasGaps = !!stream.keyOf || (wanted.topic ?? wanted.stream) !== undefined;
    return new Mirror(stream, this.owner.report, () => {
      if (hasGaps) this.owner.reportGap({ reason: 'invalid' }, [this]);
    });
  }
}
