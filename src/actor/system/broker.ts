import { Subscription, type Observable } from 'rxjs';
import { captureContext, type AsyncContext } from '../../core/async-context.js';
import { ActorwireError, failure, type Report } from '../../core/errors.js';
import { Guarded } from '../../core/guarded.js';
import { OrderedSubject } from '../../core/ordered-subject.js';
import type { Sink } from '../../core/sink.js';
import type { AddrTarget } from '../addr.js';
import { Mail } from '../mailbox/mailbox.js';

/** A typed event that actors and plain code publish. Events are compared by identity. */
export interface ActorEvent<T> {
  /** Names the event for whoever reads the code or a debugger. */
  readonly name: string;
  /** This field only carries the type. It is never set. */
  readonly '~payload'?: (payload: T) => T;
}

/** How to subscribe to an event. */
export interface SubscribeOptions {
  /**
   * Get the last payload that was published, if any, first.
   * @default false
   */
  readonly replay?: boolean | undefined;
}

/** Makes an event to `publish`, `observe` and `subscribe` to. */
export function defineEvent<T = void>(name: string): ActorEvent<T> {
  return { name };
}

type Cell = Pick<AddrTarget, 'mailbox' | 'status'>;

/** One message of one actor that an event goes to. */
class Subscriber {
  #lastSent: Mail | undefined;

  constructor(
    readonly cell: Cell,
    readonly message: string,
    readonly subscription: Subscription,
  ) {}

  /** Whether the payload that was sent last still waits for its turn. */
  get hasQueuedPayload(): boolean {
    return this.#lastSent?.mailbox !== undefined;
  }

  send(payload: unknown, asker?: Sink<unknown>): void {
    this.#lastSent = new Mail(this.message, [payload], asker);
    this.cell.mailbox.next(this.#lastSent);
  }
}

/** The subscribers of one event in one system. */
export class Broker<T> {
  /** The subscribers by actor, and then by message. */
  readonly #actors = new Map<Cell, Map<string, Subscriber>>();
  readonly #observers = new OrderedSubject<T>();
  /** The last payload, and its publisher's context, in which a replay is handled too. */
  #last: { readonly payload: T; readonly context: AsyncContext } | undefined;

  publish(payload: T): void {
    this.#deliver(payload, (subscriber) => subscriber.send(payload));
  }

  async publishAndWait(payload: T): Promise<void> {
    const errors: unknown[] = [];
    const handled: Promise<void>[] = [];
    this.#deliver(payload, (subscriber) => {
      const { cell } = subscriber;
      const ask = (complete: () => void): void => {
        const error = (cause: unknown): void => {
          // An actor that stopped meanwhile has unsubscribed, so its CLOSED is no failure.
          const gone =
            cell.mailbox.refusal && cause instanceof ActorwireError && cause.code === 'CLOSED';
          if (!gone) errors.push(cause);
          complete();
        };
        subscriber.send(payload, { next: () => {}, error, complete });
      };
      handled.push(new Promise<void>(ask));
    });
    await Promise.all(handled);
    if (errors.length === 1) throw errors[0];
    if (errors.length > 1) {
      throw failure('FAILED', `${errors.length} subscribers failed.`, new AggregateError(errors));
    }
  }

  /** Subscribing again changes nothing, so a restarted actor misses nothing and gets nothing twice. */
  subscribe(cell: Cell, message: string, { replay }: SubscribeOptions): Subscription {
    const subscriber = this.#actors.get(cell)?.get(message) ?? this.#add(cell, message);
    const last = this.#last;
    if (replay && last && !subscriber.hasQueuedPayload) {
      last.context.runInAsyncScope(() => subscriber.send(last.payload));
    }
    return subscriber.subscription;
  }

  observe({ replay }: SubscribeOptions, report: Report): Observable<T> {
    return new Guarded((subscriber) => {
      const subscription = this.#observers.subscribe(subscriber);
      const { latest } = this.#observers;
      if (replay && latest) subscriber.next(latest[0]);
      return subscription;
    }, report);
  }

  #add(cell: Cell, message: string): Subscriber {
    const messages = this.#actors.get(cell) ?? new Map<string, Subscriber>();
    const subscription = new Subscription(() => {
      messages.delete(message);
      if (messages.size === 0) this.#actors.delete(cell);
    });
    const subscriber = new Subscriber(cell, message, subscription);
    this.#actors.set(cell, messages.set(message, subscriber));
    subscription.add(cell.status.state$.subscribe({ complete: () => subscription.unsubscribe() }));
    return subscriber;
  }

  #deliver(payload: T, send: (subscriber: Subscriber) => void): void {
    this.#last = { payload, context: captureContext() };
    for (const [cell, messages] of this.#actors) {
      if (!cell.mailbox.refusal) for (const subscriber of messages.values()) send(subscriber);
    }
    this.#observers.next(payload);
  }
}
