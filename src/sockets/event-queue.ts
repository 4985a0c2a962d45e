import { Queue } from '../core/queue.js';
import type { Socket } from '../transport/ws/socket.js';
import type { SocketEvent } from './events.js';
import type { SocketLimits } from './options.js';

/** The events that wait for a handler. While it is full, their socket is not read from. */
export class EventQueue {
  readonly #waiting = new Queue<readonly [event: SocketEvent, bytes: number]>();
  #bytes = 0;
  #isPaused = false;

  constructor(
    private readonly socket: Socket,
    private readonly limits: SocketLimits,
  ) {}

  get size(): number {
    return this.#waiting.size;
  }

  get bytes(): number {
    return this.#bytes;
  }

  push(event: SocketEvent, bytes: number): void {
    this.#waiting.push([event, bytes]);
    this.#bytes += bytes;
    this.#applyBackpressure();
  }

  shift(): SocketEvent | undefined {
    const [event, bytes = 0] = this.#waiting.shift() ?? [];
    this.#bytes -= bytes;
    this.#applyBackpressure();
    return event;
  }

  /** Drops the peer's messages and gives their number. Events such as `close` are kept. */
  dropMessages(): number {
    const events = Array.from({ length: this.#waiting.size }, () => this.shift() as SocketEvent);
    const kept = events.filter((event) => !('data' in event));
    for (const event of kept) this.push(event, 0);
    return events.length - kept.length;
  }

  #applyBackpressure(): void {
    const { capacity, maxQueuedBytes } = this.limits;
    const isFull = this.#waiting.size >= capacity || this.#bytes >= maxQueuedBytes;
    // A closing socket must be read from, or the peer's close frame would never be seen.
    const shouldPause = isFull && this.socket.isOpen;
    if (shouldPause === this.#isPaused) return;
    this.#isPaused = shouldPause;
    if (shouldPause) this.socket.pause();
    else this.socket.resume();
  }
}
