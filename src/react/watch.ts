import { Subject, type Observable, type Unsubscribable } from 'rxjs';
import type { Mirror } from '../client/mirror.js';
import type { EventStream, Gap, StreamStatus, ClientSubscription } from '../client/stream.js';
import { subscriptionOf } from '../client/subscriptions.js';
import { sharedMacrotask } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import { useSteadyStream } from './asked.js';
import { atOnce, runDueTasks } from './frames.js';
import type { Question } from './use-stand-in.js';

/** The most events that are kept for a hidden component, or of a history for a later chart. */
export const MAX_KEPT_EVENTS = 10_000;

/** How a stream is doing. Every hook for a stream gives these fields. */
export interface StreamResult {
  /** It is `loading` while there is no stream, and on a server. */
  readonly status: StreamStatus;
  /** Why the status is `failed`. */
  readonly error: ActorwireError | undefined;
  /** Asks the server again for a stream that has failed. */
  readonly retry: () => void;
}

export const NO_STREAM: StreamResult = { status: 'loading', error: undefined, retry: () => {} };

const watches = /* @__PURE__ */ new WeakMap<ClientSubscription, SharedWatch>();

/** The watch of the stream that a hook was given. */
export function useWatch(stream: EventStream<unknown> | undefined): SharedWatch | undefined {
  return watchOf(useSteadyStream(stream));
}

/** Makes the hooks show what came ahead of an answer, before the answer's caller gets it. */
export function keepAheadOfAnswers({ owner }: ClientSubscription): void {
  owner.beforeAnswer = runDueTasks;
}

/** The one watch of a stream. It subscribes to nothing yet, so a render may ask for it. */
export function watchOf(stream: EventStream<unknown> | undefined): SharedWatch | undefined {
  if (!stream) return undefined;
  const subscription = subscriptionOf(stream);
  if (!subscription) throw failure('INVALID', 'Pass what client.stream() or client.topic() gave.');
  if (!watches.has(subscription)) watches.set(subscription, new SharedWatch(subscription));
  return watches.get(subscription);
}

/**
 * The subscription that all hooks share for one stream. Sharing gives a later chart the events that
 * came before it, and keeps a component that mounts from asking again for what the server refused.
 */
export class SharedWatch {
  /** Emits when the status or the gap has changed. */
  readonly #changes = new Subject<void>();
  readonly #messages = new Subject<unknown>();
  #users = 0;
  #signals: Unsubscribable[] = [];
  #feed: Unsubscribable | undefined;
  /** The mirror whose messages `#feed` gives. */
  #fedBy: Mirror | undefined;
  #recent: unknown[] = [];
  #keep: number;
  /** It changes whenever the recent messages do. */
  version = 0;
  gap: Gap | undefined;

  constructor(readonly subscription: ClientSubscription) {
    const { history } = subscription.stream;
    this.#keep = history ? Math.min(history.maxMessages ?? Infinity, MAX_KEPT_EVENTS) : 0;
  }

  get mirror(): Mirror {
    return this.subscription.mirror;
  }

  /** Every message, without an end. Subscribing here does not start the watch. */
  get messages$(): Observable<unknown> {
    return this.#messages;
  }

  get result(): StreamResult {
    const { status, error } = this.subscription;
    // A refusal from before anyone watched is out of date, since the first user asks again.
    if (status === 'failed' && this.#users === 0) return { ...NO_STREAM, retry: this.#retry };
    return { status, error: status === 'failed' ? error : undefined, retry: this.#retry };
  }

  /** @param target - Stands for the part of the stream that a hook shows, if that is not all of it. */
  question(target: unknown = this): Question {
    return { client: this.subscription.owner, name: this.subscription.stream, target };
  }

  keepAtLeast(count: number): void {
    this.#keep = Math.max(this.#keep, count);
  }

  last(count: number): unknown[] {
    return this.#recent.slice(-count);
  }

  /** Watches the stream, and calls `onChange` for its status, its gaps and what `select` emits. */
  start(onChange: () => void, select?: (mirror: Mirror) => Observable<unknown>): Cancel {
    let mirror: Mirror | undefined;
    let values: Unsubscribable | undefined;
    const update = (): void => {
      // A stream that fails gets a new mirror.
      if (mirror !== this.mirror) {
        values?.unsubscribe();
        mirror = this.mirror;
        values = select?.(mirror).subscribe({ next: onChange, error: onChange });
      }
      onChange();
    };
    const changes = this.#changes.subscribe(update);
    if (this.#users++ === 0) this.#join();
    update();
    return () => {
      changes.unsubscribe();
      values?.unsubscribe();
      if (--this.#users === 0) this.#leave();
    };
  }

  readonly #retry = (): void => {
    if (this.#users > 0) atOnce(() => this.#listen());
  };

  #join(): void {
    const { status$, gaps$ } = this.subscription.view;
    keepAheadOfAnswers(this.subscription);
    this.#listen();
    this.#signals = [
      status$.subscribe((status) => {
        if (status === 'failed') this.#forget();
        // A subscriber outside the hooks may have asked again for a stream that had failed.
        else this.#listen();
        this.#changes.next();
      }),
      gaps$.subscribe((gap) => {
        this.gap = gap;
        this.#changes.next();
      }),
    ];
  }

  /** Subscribes to the messages, unless that has been done since the stream last failed. */
  #listen(): void {
    const { mirror, view } = this.subscription;
    if (this.#fedBy === mirror) return;
    this.#fedBy = mirror;
    // The error is shown through the status, so it needs no report.
    this.#feed = view.subscribe({ next: (message) => this.#add(message), error: () => {} });
  }

  #leave(): void {
    for (const signal of this.#signals) signal.unsubscribe();
    this.#feed?.unsubscribe();
    this.#fedBy = undefined;
    // The client leaves the stream in this same task. A chart that is back before it gets no
    // history from the server, and needs what is kept here.
    sharedMacrotask(() => this.#users === 0 && this.#forget());
  }

  #add(message: unknown): void {
    // Dropping old messages in bulk keeps the cost of each one constant.
    if (this.#recent.push(message) > 2 * this.#keep) {
      this.#recent.splice(0, this.#recent.length - this.#keep);
    }
    this.version++;
    this.#messages.next(message);
  }

  #forget(): void {
    this.#recent = [];
    this.gap = undefined;
    this.version++;
  }
}
