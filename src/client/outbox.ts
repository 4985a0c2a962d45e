import { isLargerThan } from '../channel/frames.js';
import { SEND_WINDOW } from '../channel/protocol.js';
import { microtask, startTimer } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { checkCount, checkTimeout } from '../core/options.js';
import type { Cancel, Sink } from '../core/sink.js';
import type { ConnectOptions } from './options.js';
import { outcomeUnknown } from './refusals.js';

/** A command or a request that has not settled. */
export interface Outgoing {
  readonly id: number;
  readonly text: string;
  /** Commands have no name. */
  readonly request: { readonly name: string; readonly idempotent: boolean } | undefined;
  readonly sink: Sink<unknown>;
  /** The server may have it. */
  wasSent: boolean;
  /** It was sent to more than one session, so a refusal does not show that it never ran. */
  wasRepeated: boolean;
  /** While it may be sent to another session: as which peer, and until when. */
  repeat: { readonly peer: string | undefined; readonly until: number } | undefined;
  /** When it was queued, or when the connection was lost if that came later. */
  waitingSince: number;
}

/** An open connection, as the outbox sees it. */
export interface Uplink {
  readonly maxMessageSize: number;
  /** The peer that the server takes this client for, and the requests that it lets it repeat. */
  readonly peer?: string | undefined;
  readonly idempotent?: readonly string[] | undefined;
  transmit(text: string, id: number): void;
}

const WINDOW_LENGTH = 2 ** 20;
// An idempotent request is sent again for this long. A server's records of it must last longer.
const REPEAT_PERIOD = 300_000;

/** What the client has to deliver, kept until the server settles it. It holds no socket. */
export class ClientOutbox {
  readonly #unsettled = new Map<number, Outgoing>();
  readonly #maxQueued: number;
  readonly #maxLength: number;
  readonly offlineTimeout: number;
  readonly #now: () => number;
  #length = 0;
  #lastId = 0;
  #uplink: Uplink | undefined;
  // Commands are sent a window at a time, so that a slow server slows them. Requests go at once.
  readonly #held = new Set<Outgoing>();
  readonly #unacknowledged = new Set<Outgoing>();
  #unacknowledgedLength = 0;
  /** While the client is offline, a timer waits for the next item to reach `offlineTimeout`. */
  #cancelTimer: Cancel | undefined;

  constructor(
    { maxQueued = 16_384, maxQueuedBytes = 2 ** 25, offlineTimeout = 120_000 }: ConnectOptions,
    now: () => number,
  ) {
    this.#maxQueued = checkCount('maxQueued', maxQueued);
    this.#maxLength = checkCount('maxQueuedBytes', maxQueuedBytes);
    this.offlineTimeout = checkTimeout('offlineTimeout', offlineTimeout);
    this.#now = now;
  }

  /** The requests that the server may be running. */
  get requestIds(): number[] {
    const sent = [...this.#unsettled.values()].filter((item) => item.request && item.wasSent);
    return sent.map((item) => item.id);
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

  add(id: number, text: string, sink: Sink<unknown>, request?: Outgoing['request']): void {
    if (text.length > this.#maxLength) {
      return sink.error(failure('TOO_LARGE', 'The message is over maxQueuedBytes.'));
    }
    if (this.#unsettled.size >= this.#maxQueued || this.#length + text.length > this.#maxLength) {
      const message = 'The client is over maxQueued or maxQueuedBytes. Slow down.';
      return sink.error(failure('OVERLOADED', message));
    }
    const item: Outgoing = {
      id,
      text,
      request,
      sink,
      wasSent: false,
      wasRepeated: false,
      repeat: undefined,
      waitingSince: this.#now(),
    };
    this.#unsettled.set(id, item);
    this.#length += text.length;
    if (this.#uplink) this.#offer(item);
    else if (!this.#cancelTimer) this.#startTimer();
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

  /** Sends everything again. A resumed session ignores what it has had, but a new one could not. */
  connect(uplink: Uplink, resumed: boolean): void {
    this.#expire(() => true);
    this.#failWhere((item) => {
      const { wasSent, wasRepeated, repeat } = item;
      const isInTime = !!repeat && this.#now() < repeat.until;
      if (resumed || !wasSent) return wasRepeated && !!repeat && !isInTime;
      item.wasRepeated = isInTime && repeat.peer === uplink.peer && isRepeatable(item, uplink);
      return !item.wasRepeated;
    });
    this.#stopTimer();
    this.#uplink = uplink;
    for (const item of [...this.#unsettled.values()]) this.#offer(item);
  }

  /**
   * Called when the connection is lost, and after each failed attempt.
   * @param since - When the connection was last known to work.
   */
  disconnect(since: number): void {
    for (const item of this.#uplink ? this.#unsettled.values() : []) {
      item.waitingSince = Math.max(item.waitingSince, since);
    }
    this.#uplink = undefined;
    this.#held.clear();
    this.#unacknowledged.clear();
    this.#unacknowledgedLength = 0;
    this.#expireOffline();
  }

  /** The process has slept since then. Even if its connection still works, old commands must not leave. */
  woke(since: number): void {
    if (this.#now() - since >= this.offlineTimeout) this.#expire((item) => !item.wasSent);
  }

  /** A request that was sent keeps `reason` only if that does not claim that it never ran. */
  failRequests(reason: ActorwireError): void {
    const hasRun = reason.code === 'CLOSED' ? reason : outcomeUnknown(reason);
    this.#failWhere((item) => !!item.request, reason, hasRun);
  }

  close(reason: ActorwireError): void {
    this.#failWhere(() => true, reason);
    this.#stopTimer();
  }

  readonly #expireOffline = (): void => {
    this.#expire(() => true);
    this.#startTimer();
  };

  #startTimer(): void {
    this.#stopTimer();
    // Items wait in the order in which they were queued, so the first is the next to expire.
    const [first] = this.#unsettled.values();
    const left = (first?.waitingSince ?? Infinity) + this.offlineTimeout - this.#now();
    if (left < Infinity) this.#cancelTimer = startTimer(left, this.#expireOffline);
  }

  #stopTimer(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  #expire(test: (item: Outgoing) => boolean): void {
    const deadline = this.#now() - this.offlineTimeout;
    this.#failWhere((item) => item.waitingSince <= deadline && test(item));
  }

  #failWhere(
    test: (item: Outgoing) => boolean,
    ifUnsent?: ActorwireError,
    ifSent?: ActorwireError,
  ): void {
    for (const { id, wasSent } of [...this.#unsettled.values()].filter(test)) {
      this.remove(id)?.sink.error(
        wasSent
          ? (ifSent ?? outcomeUnknown())
          : (ifUnsent ?? failure('TIMEOUT', 'Not sent within offlineTimeout.')),
      );
    }
  }

  #offer(item: Outgoing): void {
    if (item.request) return void this.#transmit(item);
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
    const limit = uplink.maxMessageSize;
    if (isLargerThan(item.text, limit)) {
      const error = failure(
        'TOO_LARGE',
        `The message is over the server's maxMessageSize (${limit}).`,
      );
      this.remove(item.id);
      // The error comes later. Otherwise what its caller sends next would overtake the other items.
      microtask(() => item.sink.error(item.wasSent ? outcomeUnknown(error) : error));
      return false;
    }
    if (!item.wasSent && isRepeatable(item, uplink)) {
      item.repeat = { peer: uplink.peer, until: this.#now() + REPEAT_PERIOD };
    }
    item.wasSent = true;
    uplink.transmit(item.text, item.id);
    return true;
  }
}

/** Both contracts must agree, since a server of another version may not make the request safe to repeat. */
function isRepeatable({ request }: Outgoing, { idempotent }: Uplink): boolean {
  return !!request?.idempotent && !!idempotent?.includes(request.name);
}
