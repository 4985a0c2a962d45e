import { Subscription, type Observable } from 'rxjs';
import { ActorwireError, failure, type Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';
import { OrderedSubject } from '../core/ordered-subject.js';
import type { Sink } from '../core/sink.js';
import type { Cell } from './cell.js';
import { Mail } from './mail.js';

/** A typed kind of news that actors and plain code publish. Events are compared by identity. */
export interface ActorEvent<T> {
  /** For whoever reads the code or a debugger. */
  readonly name: string;
  /** Only carries the type; it is never set. */
  readonly '~payload'?: (payload: T) => T;
}

/** How to subscribe to an event. */
export interface SubscribeOptions {
  /**
   * Get the last payload that was published, if any, first.
   * @default false
   */
  readonly replay?: boolean;
}

/** Makes an event to `publish`, `observe` and `subscribe` to. */
export function defineEvent<T = void>(name: string): ActorEvent<T> {
  return { name };
}

/** One message of one actor that an event goes to. */
class Subscriber {
  /** Whether the payload that was sent last still waits for its turn. */
  hasQueuedPayload = (): boolean => false;

  constructor(
    readonly cell: Cell,
    readonly message: string,
    readonly subscription: Subscription,
  ) {}

  send(payload: unknown, asker?: Sink<unknown>): void {
    const { mailbox } = this.cell;
    mailbox.next(new Mail(this.message, [payload], asker));
    this.hasQueuedPayload = mailbox.bookmark();
  }
}

/** The subscribers of one event in one system. */
export class Broker<T> {
  /** By actor, then by message. */
  readonly #actors = new Map<Cell, Map<string, Subscriber>>();
  readonly #observers = new OrderedSubject<T>();
  #last: [T] | undefined;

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
          // A subscriber that stopped meanwhile is no longer one.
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
    if (replay && this.#last && !subscriber.hasQueuedPayload()) subscriber.send(this.#last[0]);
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
    subscription.add(cell.state$.subscribe({ complete: () => subscription.unsubscribe() }));
    return subscriber;
  }

  #deliver(payload: T, send: (subscriber: Subscriber) => void): void {
    this.#last = [payload];
    for (const [cell, messages] of this.#actors) {
      if (!cell.mailbox.refusal) for (const subscriber of messages.values()) send(subscriber);
    }
    this.#observers.next(payload);
  }
}
