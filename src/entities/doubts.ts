/*
 * A write that the store did not confirm may still land, after the entity has been loaded again. So
 * such an entity is fenced before it shows anything: its row is written with a new version, which the
 * late write does not expect. This holds the entities that need a fence, and keeps asking for one.
 */
import { detachedContext } from '../core/async-context.js';
import { createBackoff } from '../core/backoff.js';
import { isTransient } from '../core/errors.js';
import { Retrier } from '../core/retrier.js';
import { EntityCall } from './call.js';

const backoff = /* @__PURE__ */ createBackoff(undefined, { initial: 200, max: 2000 });

export class Doubts {
  /** The entities that this node wrote to, each with the call that asks for its fence, if one is under way. */
  readonly #own = new Map<string, EntityCall | undefined>();
  /** The entities that this node owns, and that an earlier owner may have written to. */
  readonly #inherited = new Set<string>();
  readonly #retrier = new Retrier(backoff);
  #isClosed = false;

  constructor(private readonly send: (call: EntityCall) => void) {}

  has(id: string): boolean {
    return this.#own.has(id) || this.#inherited.has(id);
  }

  /** Notes a write of this node's. The result must be sent to the entity's owner, to have it fenced. */
  add(id: string): EntityCall | undefined {
    this.#own.get(id)?.cancel();
    this.#own.set(id, undefined);
    if (!this.#isClosed) return detachedContext().runInAsyncScope(this.#fenceCall, this, id);
  }

  inherit(id: string): void {
    this.#inherited.add(id);
  }

  /** This node no longer owns the entity, so what it inherited is the next owner's concern. */
  disown(id: string): void {
    this.#inherited.delete(id);
  }

  /** The entity has been fenced. */
  settle(id: string): void {
    this.#own.get(id)?.cancel();
    this.#own.delete(id);
    this.#inherited.delete(id);
    if (this.#own.size === 0) this.#retrier.reset();
  }

  /** Asks for no more fences. The doubts stay, so that the router passes them on to the next owners. */
  close(): void {
    this.#isClosed = true;
    this.#retrier.cancel();
    for (const call of this.#own.values()) call?.cancel();
  }

  #fenceCall(id: string): EntityCall {
    const complete = (): void => void this.#own.delete(id);
    const error = (cause: unknown): void => {
      // An entity that cannot start shows nothing, so it has nothing to correct.
      if (!isTransient(cause)) return complete();
      this.#own.set(id, undefined);
      if (!this.#retrier.isWaiting) this.#retrier.retry(() => this.#askAgain());
    };
    const call = new EntityCall(id, 'alarm', 'alarm', [], undefined, {
      next() {},
      error,
      complete,
    });
    this.#own.set(id, call);
    return call;
  }

  #askAgain(): void {
    for (const [id, call] of this.#own) if (!call) this.send(this.#fenceCall(id));
  }
}
