import { startTicker } from '../core/env.js';
import { ActorwireError, failure } from '../core/errors.js';
import type { ExposedError } from '../core/exposure.js';
import type { Cancel } from '../core/sink.js';
import { Deferred } from '../service/backpressure.js';
import { BYTES_TYPE, isBytes, typedResponse } from './responses.js';
import { eventText, HEARTBEAT, ServerSentEvent } from './server-sent-event.js';

const PAUSE_AT = 16_384;

export interface StreamSettings {
  readonly maxBufferedBytes: number;
  readonly heartbeat: number;
}

/** A response that is sent as it comes: server-sent events, or plain bytes. */
export class StreamedBody {
  readonly response: Response;
  readonly #encoder = new TextEncoder();
  readonly #resumed = new Deferred();
  readonly #pauseAt: number;
  #controller: ReadableStreamDefaultController<Uint8Array> | undefined;
  #heartbeat: Cancel | undefined;

  constructor(
    private readonly format: 'events' | 'bytes',
    private readonly settings: StreamSettings,
    onCancel: () => void,
  ) {
    this.#pauseAt = Math.min(PAUSE_AT, settings.maxBufferedBytes);
    const body = new ReadableStream<Uint8Array>(
      {
        start: (controller) => void (this.#controller = controller),
        pull: () => this.#resumed.resolve(),
        cancel: () => {
          this.#controller = undefined;
          onCancel();
        },
      },
      { highWaterMark: this.#pauseAt, size: (chunk) => chunk.byteLength },
    );
    this.response = typedResponse(body, format === 'bytes' ? BYTES_TYPE : 'text/event-stream');
    if (format === 'bytes') return;
    // Without this header, nginx holds events until its buffer is full.
    this.response.headers.set('x-accel-buffering', 'no');
    this.response.headers.set('cache-control', 'no-cache');
    if (settings.heartbeat === Infinity) return;
    const beat = (): void => {
      if (this.#buffered === 0) this.#write(HEARTBEAT);
    };
    // The connection keeps the process alive. A response that nobody reads must not.
    this.#heartbeat = startTicker(settings.heartbeat, beat, true);
  }

  /** Returns a pause while the client is behind. Throws if it is too far behind, or for a bad value. */
  send(value: unknown): Promise<void> | undefined {
    if (this.#buffered > this.settings.maxBufferedBytes) {
      throw new ActorwireError(
        'OVERLOADED',
        'The client fell too far behind the stream. Read faster.',
      );
    }
    if (this.format === 'bytes') this.#controller?.enqueue(chunkOf(value));
    else this.#write(eventText(value));
    return this.#buffered >= this.#pauseAt ? this.#resumed.promise : undefined;
  }

  /** Ends the stream once the client has read what was sent. Bytes that fail are broken off. */
  end(error?: ExposedError): void {
    this.#heartbeat?.();
    if (error && this.format === 'bytes') {
      this.#controller?.error(new ActorwireError(error.code, error.message));
    } else {
      if (error) this.#write(eventText(new ServerSentEvent(error, { event: 'error' })));
      this.#controller?.close();
    }
    this.#controller = undefined;
  }

  get #buffered(): number {
    return this.#pauseAt - (this.#controller?.desiredSize ?? this.#pauseAt);
  }

  #write(event: string): void {
    this.#controller?.enqueue(this.#encoder.encode(event));
  }
}

function chunkOf(value: unknown): Uint8Array {
  if (!isBytes(value)) {
    throw failure(
      'INVALID',
      'A stream that begins with bytes must hold only bytes. Encode the rest.',
    );
  }
  return ArrayBuffer.isView(value)
    ? new Uint8Array(value.buffer, value.byteOffset, value.byteLength)
    : new Uint8Array(value);
}
