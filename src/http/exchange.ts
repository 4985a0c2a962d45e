/*
 * A reply does not say whether it is one value or a stream. One value is followed at once by the
 * end of the reply, so the first value is held for a microtask to see. A stream that begins with
 * bytes is sent as bytes, unless events were promised before it began.
 */
import { macrotask } from '../core/event-loop.js';
import type { ExposedError } from '../core/exposure.js';
import type { Sink } from '../core/sink.js';
import { Relay } from '../service/relay.js';
import type { Start } from '../service/start.js';
import { errorResponse, hungUpResponse, isBytes, isResponse, valueResponse } from './responses.js';
import { StreamedBody } from './streamed-body.js';

export interface ExchangeSettings {
  readonly stream: boolean | undefined;
  readonly maxBufferedBytes: number;
  readonly describe: (error: unknown, request: Request) => ExposedError;
}

/** Turns the reply to one request into its response. */
export class Exchange implements Sink<unknown> {
  readonly #call = new Relay<unknown>(this);
  #isStream: boolean | undefined;
  #held: { readonly value: unknown } | undefined;
  #body: StreamedBody | undefined;

  constructor(
    private readonly request: Request,
    private readonly settings: ExchangeSettings,
    private readonly respond: (response: Response) => void,
  ) {
    this.#isStream = settings.stream;
  }

  run<Input>(start: Start<Input, unknown>, input: Input): void {
    if (this.request.signal.aborted) return this.#hangUp();
    this.request.signal.addEventListener('abort', this.#hangUp);
    if (this.#isStream) this.expectStream();
    this.#call.send(start, input);
  }

  /** Sends the headers without waiting for a value. A refusal in this turn keeps its own status. */
  expectStream(): void {
    if ((this.#isStream ??= true)) macrotask(() => void this.#openIfRunning());
  }

  next(value: unknown): Promise<void> | void {
    // The last chunk of a byte stream is no answer by itself.
    if (this.#isStream === false && !this.#held && isBytes(value)) this.#isStream = undefined;
    if (this.#isStream === false) return void (this.#held = { value });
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
    const described = this.settings.describe(error, this.request);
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
    this.#body = new StreamedBody(format, this.settings.maxBufferedBytes, () => this.#finish());
    this.respond(this.#body.response);
    // Hosts drop the body of a HEAD response without cancelling it.
    if (this.request.method === 'HEAD') this.#finish();
    else if (held) return this.#send(held.value);
  }

  #send(value: unknown): Promise<void> | void {
    try {
      return this.#body?.send(value);
    } catch (error) {
      this.error(error);
    }
  }

  #finish(error?: ExposedError): void {
    this.#call.cancel();
    this.#body?.end(error);
    this.request.signal.removeEventListener('abort', this.#hangUp);
  }
}
