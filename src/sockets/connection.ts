import type { Subscription } from 'rxjs';
import { CLOSE_NORMAL, CLOSE_TRY_LATER } from '../channel/protocol.js';
import { captureContext } from '../core/async-context.js';
import { microtask, startTicker } from '../core/env.js';
import { failure, isTransient, type ActorwireError, type Report } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import { onNextSlice, sliceIsSpent } from '../core/time-slice.js';
import { essential } from '../service/essential.js';
import type { LinkListener } from '../transport/link.js';
import { RawMessages } from '../transport/ws/raw-messages.js';
import type { Socket } from '../transport/ws/socket.js';
import { EventQueue } from './event-queue.js';
import type { SocketEvent } from './events.js';
import { EventCall, type Handler, type CallOwner } from './handler.js';
import type { SocketLimits, SocketServerOptions } from './options.js';
import type { SocketStats } from './stats.js';
import { SocketWriter, type WriterOwner } from './writer.js';

const CLOSE_INTERNAL_ERROR = 1011;
const QUIET_FEED =
  'A stream handles its message until its first value, so begin a quiet feed with startWith(undefined).';
export const TRY_LATER = 'Try again later.';

type WithoutSender<Event> = Event extends unknown ? Omit<Event, 'sender'> : never;
type EventFields = WithoutSender<SocketEvent>;

/** What the connections of one server share. */
export interface ConnectionSettings {
  readonly limits: SocketLimits;
  readonly report: Report;
  readonly onError: SocketServerOptions['onError'];
  readonly refusals: { maxBufferedBytes: number };
}

/** Gives the events of one socket to its handler, one at a time. */
export class SocketConnection implements LinkListener, WriterOwner, CallOwner {
  /**
   * The async context of the upgrade. The handler and `onError` always run in it, also when it is
   * another connection's handler that closes this one or ends one of its streams.
   */
  readonly #context = captureContext();
  readonly #messages: RawMessages;
  readonly #queue: EventQueue;
  readonly #streams = new Set<EventCall>();
  readonly #lifetime: Subscription | undefined;
  /** The call that the next event waits for. */
  #current: EventCall | undefined;
  #isScheduled = false;
  #isClosedHere = false;
  #isHandlerGone = false;
  /** Set when the socket has closed. */
  #stopDeadline: Cancel | undefined;
  /** The `stopped` event, while it waits for the other events and for the streams. */
  #lastEvent: SocketEvent | undefined;
  #onDone!: () => void;
  /** Resolves when the handler has had its last event. */
  readonly done = new Promise<void>((resolve) => (this.#onDone = resolve));
  readonly writer: SocketWriter;
  readonly report: Report;

  constructor(
    private readonly socket: Socket,
    private readonly handler: Handler,
    private readonly settings: ConnectionSettings,
  ) {
    this.report = settings.report;
    this.#messages = new RawMessages(socket);
    this.writer = new SocketWriter(socket, this.#messages, settings.limits.maxBufferedBytes, this);
    this.#queue = new EventQueue(socket, settings.limits);
    this.#push({ type: 'started' });
    socket.listener = this;
    this.#messages.onPingOrPong((type, data) => this.#receive({ type, data }, data));
    this.#lifetime = handler.lifetime$?.subscribe({
      complete: () => {
        this.#isHandlerGone = true;
        if (handler.hasFailed?.()) this.#closeAsFailed();
        else this.close(CLOSE_NORMAL, '');
      },
    });
  }

  get isOpen(): boolean {
    return this.socket.isOpen;
  }

  get queues(): SocketStats['queues'] {
    return {
      events: this.#queue.size,
      queuedBytes: this.#queue.bytes,
      streams: this.#streams.size,
      bufferedBytes: this.socket.isOpen ? this.#messages.bufferedBytes : 0,
    };
  }

  message(data: Buffer, isBinary: boolean): void {
    this.#receive(
      isBinary ? { type: 'binary', data } : { type: 'text', data: data.toString() },
      data,
    );
  }

  drained(): void {
    this.writer.wake();
    this.#schedule();
  }

  heartbeat(): void {
    this.#messages.heartbeat();
  }

  problem(error: ActorwireError): void {
    this.report(error);
    this.#push({ type: 'error', error });
  }

  overflowed(error: ActorwireError): void {
    this.settings.refusals.maxBufferedBytes++;
    this.close(CLOSE_TRY_LATER, error.message);
    this.problem(error);
  }

  closed(code: number, reason: string): void {
    this.#stopDeadline = startTicker(this.settings.limits.stopTimeout, () =>
      this.#context.runInAsyncScope(this.#onStopTimeout, this),
    );
    // A handler cleans up on these two events, so no layer may shed them.
    const { sender } = this.writer;
    this.#queue.push(essential({ type: 'close', code, reason, sender }), 0);
    this.#lastEvent = essential({ type: 'stopped', sender });
    this.#schedule();
    this.writer.wake();
  }

  close(code: number, reason: string): void {
    if (this.#isClosedHere) return;
    this.#isClosedHere = true;
    this.socket.close(code, reason);
    this.#queue.dropMessages();
    this.#schedule();
  }

  streaming(call: EventCall): void {
    if (call === this.#current) {
      this.#current = undefined;
      this.#streams.add(call);
    } else if (this.socket.isOpen) return;
    this.#schedule();
  }

  ended(call: EventCall): void {
    if (call === this.#current) this.#current = undefined;
    else this.#streams.delete(call);
    this.#schedule();
  }

  failed(error: unknown, event: SocketEvent): void {
    if (this.writer.isClosedError(error) || this.handler.isClosedError?.(error)) return;
    const { onError } = this.settings;
    try {
      if (onError && this.#context.runInAsyncScope(onError, undefined, error, event) === 'resume')
        return;
      if (!onError) this.report(failure('FAILED', `A handler failed on "${event.type}".`, error));
    } catch (cause) {
      this.report(failure('FAILED', 'onError threw.', cause));
    }
    if (isTransient(error) && !this.handler.hasFailed?.()) this.close(CLOSE_TRY_LATER, TRY_LATER);
    else this.#closeAsFailed();
  }

  #closeAsFailed(): void {
    this.close(CLOSE_INTERNAL_ERROR, 'The server failed.');
  }

  #receive(fields: EventFields, { length }: Buffer): void {
    if (!this.#isClosedHere) this.#push(fields, length);
  }

  #push(fields: EventFields, bytes = 0): void {
    this.#queue.push({ ...fields, sender: this.writer.sender }, bytes);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    microtask(() => this.#context.runInAsyncScope(this.#drain));
  }

  readonly #drain = (): void => {
    while (this.#canHandleNext()) {
      if (sliceIsSpent()) return onNextSlice(this.#drain);
      const event = this.#queue.shift();
      if (event) this.#handle(event);
      else if (!this.#stopDeadline || this.#streams.size > 0) break;
      else if (!this.#lastEvent) return this.#finish();
      else {
        this.#queue.push(this.#lastEvent, 0);
        this.#lastEvent = undefined;
      }
    }
    this.#isScheduled = false;
  };

  #canHandleNext(): boolean {
    const { socket } = this;
    if (!socket.isOpen) this.#cancelIdleStreams();
    if (this.#current || this.#streams.size >= this.settings.limits.capacity) return false;
    // A peer that does not read its answers is not given more of them.
    return !(socket.isOpen && socket.isCongested);
  }

  /** No one hears a stream after the end, so it runs on only to handle what the peer had sent. */
  #cancelIdleStreams(): void {
    for (const call of this.#streams) if (!call.isHandlingMessage) call.cancel();
  }

  #handle(event: SocketEvent): void {
    if (!this.#isHandlerGone) (this.#current = new EventCall(event, this)).start(this.handler);
  }

  /** Drops the messages that wait. `close` and `stopped` still come, so the handler can clean up. */
  #onStopTimeout(): void {
    const unhandled = this.#queue.dropMessages() + this.#streams.size;
    const message = `A handler did not finish within stopTimeout. Messages left unhandled: ${unhandled}.`;
    this.report(failure('TIMEOUT', this.#streams.size > 0 ? `${message} ${QUIET_FEED}` : message));
    this.#current?.cancel();
    this.#streams.forEach((call) => call.cancel());
  }

  #finish(): void {
    this.#stopDeadline?.();
    this.#lifetime?.unsubscribe();
    this.#onDone();
  }
}
