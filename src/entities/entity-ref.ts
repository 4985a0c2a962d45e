import { distinctUntilChanged, map, type Observable } from 'rxjs';
import type { MessageArgs, MessageName, MessageResult } from '../actor/index.js';
import type { Report } from '../core/errors.js';
import { Freshness } from '../core/freshness.js';
import { Guarded } from '../core/guarded.js';
import { checkOption } from '../core/options.js';
import { Reply } from '../core/reply.js';
import { EntityCall } from './call.js';
import type { Postbox } from './messages/courier.js';
import type { EncodedState } from './state-codec.js';

/** The type of an entity's state. */
export type EntityState<A> = A extends { readonly '~state'?: [infer State] } ? State : never;

/** @internal Where an address sends its calls. */
export interface Outbox {
  readonly postbox: Postbox;
  readonly report: Report;
  send(call: EntityCall): void;
  /** A tell has no asker to fail, and none who waits for it. */
  tell(id: string, message: string, args: readonly unknown[], key: string | undefined): void;
}

const ignore = (): void => {};

/** The address of one entity. It is cheap, and holds whether the entity runs here, elsewhere or not at all. */
export class EntityRef<A> {
  /** Only carries the type, so that the address of one class cannot pass for another's. */
  declare readonly '~actor'?: A;
  /** The id that was given to `get`. */
  readonly id: string;
  readonly #outbox: Outbox;
  readonly #key: string | undefined;

  /** @internal */
  constructor(outbox: Outbox, id: string, key?: string) {
    this.id = id;
    this.#outbox = outbox;
    this.#key = key;
  }

  /** @internal */
  get postbox(): Postbox {
    return this.#outbox.postbox;
  }

  /** Queues a message. If it fails or cannot be saved, that goes to `system.errors$`. */
  tell<Name extends MessageName<A>>(message: Name, ...args: MessageArgs<A, Name>): void {
    this.#outbox.tell(this.id, message, args, this.#key);
  }

  /** Sends a message when the reply is awaited or subscribed. The answer comes once it is saved. */
  ask<Name extends MessageName<A>>(
    message: Name,
    ...args: MessageArgs<A, Name>
  ): Reply<MessageResult<A, Name>> {
    return Reply.from((sink) => {
      const call = new EntityCall(this.id, 'ask', message, args, this.#key, sink);
      this.#outbox.send(call);
      return () => call.cancel();
    });
  }

  /**
   * Messages sent through the result take effect once for `key`. The answer is saved with the
   * state, and a repeat gets that answer without running.
   */
  once(key: string): Pick<EntityRef<A>, 'tell' | 'ask'> {
    checkOption('key', key, typeof key === 'string' && key !== '', 'a string that is not empty');
    return new EntityRef(this.#outbox, this.id, key);
  }

  /** The saved state, now and after each change. It goes on through restarts, moves and outages. */
  watch(): Observable<EntityState<A>> {
    const states = new Guarded<EncodedState>((subscriber) => {
      const freshness = new Freshness();
      const call = new EntityCall(this.id, 'watch', 'watch', [], undefined, {
        next: (state) => freshness.refresh(() => subscriber.next(state as EncodedState)),
        error: (error) => subscriber.error(error),
        complete: ignore,
      });
      call.freshness = freshness;
      this.#outbox.send(call);
      return () => {
        call.cancel();
        freshness.end();
      };
    }, this.#outbox.report);
    // Each start of the entity shows its state anew, changed or not.
    return states.pipe(
      distinctUntilChanged<EncodedState>((a, b) => a.json === b.json),
      map(({ value }) => value as EntityState<A>),
    );
  }
}
