/*
 * A reply does not say whether it is one value or a stream. One value is followed at once by the
 * end of the reply, so the first value is held for a microtask to find out. A stream that begins with
 * bytes is sent as bytes, unless events were promised before it began.
 */
import { macrotask, startTimer } from '../core/env.js';
import type { ExposedError } from '../core/exposure.js';
import { discard, isResponse } from '../core/host-streams.js';
import type { Cancel, Sink } from '../core/sink.js';
import { ForwardingCall, type Dispatch } from '../service/call.js';
import { errorResponse, hungUpResponse, isBytes, valueResponse } from './responses.js';
import { isServerSentEvent } from './server-sent-event.js';
import { StreamedBody, type StreamSettings } from './streamed-body.js';

export interface ExchangeSettings extends StreamSettings {
  readonly stream: boolean | undefined;
  readonly describe: (error: unknown) => ExposedError;
}

/** Turns the reply to one request into its response. */
export class Exchange implements Sink<unknown> {
  readonly #call = new ForwardingCall<unknown>(this);
  #isStream: boolean | undefined;
  #held: { readonly value: unknown } | undefined;
  #body: StreamedBody | undefined;
  #cancelLateOpen: Cancel | undefined;

  constructor(
    private readonly request: Request,
    private readonly settings: ExchangeSettings,
    private readonly respond: (response: Response) => void,
  ) {
    this.#isStream = settings.stream;
  }

  run<Input>(dispatch: Dispatch<Input, unknown>, input: Input): void {
    if (this.request.signal.aborted) return this.#hangUp();
    this.request.signal.addEventListener('abort', this.#hangUp);
    if (this.#isStream) this.expectStream();
    this.#call.start(dispatch, input);
  }

  /** Sends the headers without waiting for a value. An error that comes at once keeps its status. */
  expectStream(): void {
    if ((this.#isStream ??= true)) macrotask(() => void this.#openIfRunning());
  }

  /**
   * A stream that is silent from the start may yet turn out to be one value, or bytes. If the client
   * asked for events, they begin when the first heartbeat is due, before a proxy gives up.
   */
  streaming(): void {
    const { heartbeat } = this.settings;
    if (this.#isStream !== undefined || heartbeat === Infinity) return;
    if (!this.request.headers.get('accept')?.includes('text/event-stream')) return;
    this.#cancelLateOpen ??= startTimer(heartbeat, () => void this.#openIfRunning());
  }

  next(value: unknown): Promise<void> | void {
    if (isServerSentEvent(value)) this.#isStream ??= true;
    // Even with `stream: false` all bytes are sent, since the last chunk is no answer by itself.
    if (this.#isStream === false && !this.#held && isBytes(value)) this.#isStream = undefined;
    if (this.#isStream === false) {
      this.#held = { value: isServerSentEvent(value) ? value.data : value };
      return;
    }
    if (this.#body || this.#held) {
      void this.#open();
      return this.#send(value);
    }
    this.#held = { value };
    return Promise.resolve().then(() => this.#openIfRunning());
  }

  complete(): void {
    const held = this.#held;
    if (this.#body || (this.#isStream && !isResponse(held?.value))) {
      void this.#open();
      return this.#finish();
    }
    this.#held = undefined;
    try {
      this.respond(valueResponse(held?.value));
      this.#finish();
    } catch (error) {
      this.error(error);
    }
  }

  error(error: unknown): void {
    const described = this.settings.describe(error);
    if (this.#held && this.#isStream !== false) void this.#open();
    if (!this.#body) this.respond(errorResponse(described));
    this.#finish(described);
  }

  readonly #hangUp = (): void => {
    this.#finish();
    this.respond(hungUpResponse());
  };

  #openIfRunning(): Promise<void> | void {
    if (!this.#call.ended) return this.#open();
  }

  #open(): Promise<void> | void {
    if (this.#body) return;
    const held = this.#held;
    this.#held = undefined;
    const format = !this.#isStream && isBytes(held?.value) ? 'bytes' : 'events';
    this.#body = new StreamedBody(format, this.settings, () => this.#finish());
    this.respond(this.#body.response);
    // Hosts drop the body of a HEAD response without cancelling it.
    if (this.request.method === 'HEAD') this.#finish();
    else if (held) return this.#send(held.value);
  }

  #send(value: unknown): Promise<void> | void {
    try {
      return this.#body?.send(value);
    } catch (error) {
      discard(value);
      this.error(error);
    }
  }

  #finish(error?: ExposedError): void {
    this.#call.cancel();
    this.#cancelLateOpen?.();
    discard(this.#held?.value);
    this.#held = undefined;
    this.#body?.end(error);
    this.request.signal.removeEventListener('abort', this.#hangUp);
  }
}
