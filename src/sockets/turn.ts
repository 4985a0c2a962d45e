import type { Cancel, Sink } from '../core/sink.js';
import { runHandler } from '../core/to-reply.js';
import type { SocketEvent } from './events.js';
import type { Handler } from './handler.js';
import type { Outlet } from './outlet.js';

/** Whom a turn answers to. */
export interface TurnOwner {
  readonly outlet: Outlet;
  /** The answer is a stream, so the next event need not wait for its end. */
  streaming(turn: Turn): void;
  ended(turn: Turn): void;
  failed(error: unknown, event: SocketEvent): void;
}

/** The handling of one event, from the call to the end of its answer. */
export class Turn implements Sink<unknown> {
  #cancel: Cancel | undefined;
  closed = false;

  constructor(
    private readonly event: SocketEvent,
    private readonly owner: TurnOwner,
  ) {}

  start({ run }: Handler): void {
    this.#cancel = runHandler(run, this.event, this);
    if (this.closed) this.#cancel?.();
  }

  streaming(): void {
    this.owner.streaming(this);
  }

  next(value: unknown): Promise<void> | void {
    const { outlet } = this.owner;
    if (this.closed) return;
    try {
      const room = value === undefined || !outlet.sender.isOpen ? undefined : outlet.write(value);
      // A reply that comes over a network does not say beforehand that it is a stream.
      this.streaming();
      return room;
    } catch (error) {
      // A peer that was too slow has been dealt with already.
      if (outlet.sender.isOpen) this.owner.failed(error, this.event);
      this.cancel();
    }
  }

  error(error: unknown): void {
    if (this.closed) return;
    this.owner.failed(error, this.event);
    this.complete();
  }

  complete(): void {
    this.closed = true;
    this.owner.ended(this);
  }

  cancel(): void {
    if (this.closed) return;
    this.complete();
    this.#cancel?.();
  }
}
