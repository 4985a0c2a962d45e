import { SEND_WINDOW } from '../channel/protocol.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { microtask } from '../core/event-loop.js';
import { checkCount, checkTimeout } from '../core/options.js';
import type { Sink } from '../core/sink.js';
import type { ConnectOptions } from './options.js';

/** A command or a request that has not settled. */
export interface Outgoing {
  readonly id: number;
  readonly text: string;
  readonly isRequest: boolean;
  readonly sink: Sink<unknown>;
  /** The server may have it. */
  wasSent: boolean;
  offlineSince: number;
}

/** An open connection, as the outbox sees it. */
export interface Uplink {
  readonly maxMessageSize: number;
  transmit(text: string, id: number): void;
}

const WINDOW_LENGTH = 2 ** 20;

/** What the client has to deliver, kept until the server settles it. It holds no socket or timer. */
export class Outbox {
  readonly #unsettled = new Map<number, Outgoing>();
  readonly #maxQueued: number;
  readonly #maxLength: number;
  readonly #offlineTimeout: number;
  #length = 0;
  #lastId = 0;
  #uplink: Uplink | undefined;
  // Commands are sent a window at a time, so that a slow server slows them. Requests go at once.
  readonly #held = new Set<Outgoing>();
  readonly #unacknowledged = new Set<Outgoing>();
  #unacknowledgedLength = 0;

  constructor({
    maxQueued = 16_384,
    maxQueuedBytes = 2 ** 25,
    offlineTimeout = 120_000,
  }: ConnectOptions) {
    this.#maxQueued = checkCount('maxQueued', maxQueued);
    this.#maxLength = checkCount('maxQueuedBytes', maxQueuedBytes);
    this.#offlineTimeout = checkTimeout('offlineTimeout', offlineTimeout);
  }

  get requestIds(): number[] {
    return [...this.#unsettled.values()].filter((item) => item.isRequest).map((item) => item.id);
  }

  /** Whether commands wait for the window to open. */
  get holdsCommands(): boolean {
    return this.#held.size > 0;
  }

  nextId(): number {
    return ++this.#lastId;
  }

  get(id: number): Outgoing | undefined {
    return this.#unsettled.get(id);
  }

  add(id: number, text: string, isRequest: boolean, sink: Sink<unknown>): void {
    if (this.#unsettled.size >= this.#maxQueued || this.#length + text.length > this.#maxLength) {
      const message = 'The client is over maxQueued or maxQueuedBytes. Slow down.';
      return sink.error(failure('OVERLOADED', message));
    }
    const offlineSince = this.#uplink ? 0 : performance.now();
    const item = { id, text, isRequest, sink, wasSent: false, offlineSince };
    this.#unsettled.set(id, item);
    this.#length += text.length;
    if (this.#uplink) this.#offer(item);
  }

  /** Takes an item out, for the caller to settle. */
  remove(id: number): Outgoing | undefined {
    const item = this.#unsettled.get(id);
    if (item) {
      this.#unsettled.delete(id);
      this.#length -= item.text.length;
    }
    return item;
  }

  /** The server has every command up to `id`. */
  acknowledge(id: number): void {
    for (const item of this.#unacknowledged) {
      if (item.id > id) break;
      this.#unacknowledged.delete(item);
      this.#unacknowledgedLength -= item.text.length;
      this.remove(item.id)?.sink.complete();
    }
    this.#sendHeld();
  }

  /** Sends everything again: a resumed session ignores what it has had, but a new one could not. */
  connect(uplink: Uplink, resumed: boolean): void {
    if (!resumed) this.#failWhere((item) => item.wasSent, outcomeUnknown);
    this.#uplink = uplink;
    for (const item of [...this.#unsettled.values()]) this.#offer(item);
  }

  /** Called when the connection is lost, and after each failed attempt. */
  disconnect(now: number): void {
    if (this.#uplink) for (const item of this.#unsettled.values()) item.offlineSince = now;
    this.#uplink = undefined;
    this.#held.clear();
    this.#unacknowledged.clear();
    this.#unacknowledgedLength = 0;
    this.#failWhere(
      (item) => now - item.offlineSince >= this.#offlineTimeout,
      (item) =>
        item.wasSent ? outcomeUnknown() : failure('TIMEOUT', 'Not sent within offlineTimeout.'),
    );
  }

  failRequests(reason: ActorwireError): void {
    this.#failWhere(
      (item) => item.isRequest,
      () => reason,
    );
  }

  /** Fails everything with `reason`, but for what the server may have. */
  close(reason: ActorwireError): void {
    this.#failWhere(
      () => true,
      (item) => (item.wasSent ? outcomeUnknown() : reason),
    );
  }

  #failWhere(test: (item: Outgoing) => boolean, error: (item: Outgoing) => ActorwireError): void {
    for (const item of [...this.#unsettled.values()].filter(test)) {
      this.remove(item.id)?.sink.error(error(item));
    }
  }

  #offer(item: Outgoing): void {
    if (item.isRequest) return void this.#transmit(item);
    this.#held.add(item);
    this.#sendHeld();
  }

  #sendHeld(): void {
    for (const item of this.#held) {
      if (this.#unacknowledged.size >= SEND_WINDOW || this.#unacknowledgedLength >= WINDOW_LENGTH)
        return;
      this.#held.delete(item);
      if (!this.#transmit(item)) continue;
      this.#unacknowledged.add(item);
      this.#unacknowledgedLength += item.text.length;
    }
  }

  #transmit(item: Outgoing): boolean {
    const uplink = this.#uplink;
    if (!uplink || !this.#unsettled.has(item.id)) return false;
    const { text } = item;
    const limit = uplink.maxMessageSize;
    // A character takes at most three bytes, so most messages need no encoding to be measured.
    if (text.length * 3 > limit && new Blob([text]).size > limit) {
      const message = `The message is over the server's maxMessageSize (${limit}).`;
      // Later, or what its caller sends next would overtake the rest, and have them ignored.
      this.remove(item.id);
      microtask(() => item.sink.error(failure('TOO_LARGE', message)));
      return false;
    }
    item.wasSent = true;
    uplink.transmit(text, item.id);
    return true;
  }
}

function outcomeUnknown(): ActorwireError {
  return failure(
    'OUTCOME_UNKNOWN',
    'The server may have run this. Check before you send it again.',
  );
}
