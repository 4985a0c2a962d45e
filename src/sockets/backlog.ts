import { Queue } from '../core/queue.js';
import type { Socket } from '../transport/socket.js';
import type { SocketEvent } from './events.js';
import type { SocketLimits } from './options.js';

/** The events that wait for a handler. While it is full, their wire is not read from. */
export class Backlog {
  readonly #waiting = new Queue<readonly [event: SocketEvent, bytes: number]>();
  #bytes = 0;
  #isPaused = false;

  constructor(
    private readonly wire: Socket,
    private readonly limits: SocketLimits,
  ) {}

  push(event: SocketEvent, bytes: number): void {
    this.#waiting.push([event, bytes]);
    this.#bytes += bytes;
    this.#regulate();
  }

  shift(): SocketEvent | undefined {
    const [event, bytes = 0] = this.#waiting.shift() ?? [];
    this.#bytes -= bytes;
    this.#regulate();
    return event;
  }

  /** Drops what the peer sent, keeps the events of the connection itself, and gives how many went. */
  dropMessages(): number {
    const events = Array.from({ length: this.#waiting.size }, () => this.shift() as SocketEvent);
    const kept = events.filter((event) => !('data' in event));
    for (const event of kept) this.push(event, 0);
    return events.length - kept.length;
  }

  #regulate(): void {
    const { capacity, maxQueuedBytes } = this.limits;
    const isFull = this.#waiting.size >= capacity || this.#bytes >= maxQueuedBytes;
    // A closing wire must be read from, or the peer's close frame would never be seen.
    const shouldPause = isFull && this.wire.isOpen;
    if (shouldPause === this.#isPaused) return;
    this.#isPaused = shouldPause;
    if (shouldPause) this.wire.pause();
    else this.wire.resume();
  }
}
