import { ActorwireError, failure } from '../core/errors.js';
import type { ExposedError } from '../core/exposure.js';
import { Brake } from '../service/backlog.js';
import { BYTES_TYPE, isBinary, isBytes, typedResponse } from './responses.js';

const PAUSE_AT = 16_384;

/** A response that is sent as it comes: server-sent events, or plain bytes. */
export class StreamedBody {
  readonly response: Response;
  readonly #encoder = new TextEncoder();
  readonly #brake = new Brake();
  readonly #pauseAt: number;
  #controller: ReadableStreamDefaultController<Uint8Array> | undefined;

  constructor(
    private readonly format: 'events' | 'bytes',
    private readonly maxBufferedBytes: number,
    onCancel: () => void,
  ) {
    this.#pauseAt = Math.min(PAUSE_AT, maxBufferedBytes);
    const body = new ReadableStream<Uint8Array>(
      {
        start: (controller) => void (this.#controller = controller),
        pull: () => this.#brake.release(),
        cancel: () => {
          this.#controller = undefined;
          onCancel();
        },
      },
      { highWaterMark: this.#pauseAt, size: (chunk) => chunk.byteLength },
    );
    this.response = typedResponse(body, format === 'bytes' ? BYTES_TYPE : 'text/event-stream');
    if (format === 'events') this.response.headers.set('cache-control', 'no-cache');
  }

  /** Returns a pause while the client is behind. Throws if it is too far behind, or for a bad value. */
  send(value: unknown): Promise<void> | undefined {
    if (this.#buffered > this.maxBufferedBytes) {
      throw new ActorwireError(
        'OVERLOADED',
        'The client fell too far behind the stream. Read faster.',
      );
    }
    if (this.format === 'bytes') this.#controller?.enqueue(chunkOf(value));
    else this.#write(dataLines(value));
    return this.#buffered >= this.#pauseAt ? this.#brake.hold() : undefined;
  }

  /** Ends the stream once the client has read what was sent. Bytes that fail are broken off. */
  end(error?: ExposedError): void {
    if (error && this.format === 'bytes') {
      this.#controller?.error(new ActorwireError(error.code, error.message));
    } else {
      if (error) this.#write(`event: error\n${dataLines(error)}`);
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

/** Each line gets its own prefix, so that no text can pose as another field or event. */
function dataLines(value: unknown): string {
  if (isBinary(value)) {
    throw failure(
      'INVALID',
      'An event cannot hold bytes. Answer with a ReadableStream, and leave out stream: true.',
    );
  }
  const text = typeof value === 'string' ? value : (JSON.stringify(value) ?? 'null');
  return `data: ${text.replace(/\r\n?|\n/g, '\ndata: ')}\n\n`;
}
