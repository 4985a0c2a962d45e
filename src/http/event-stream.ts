import { ActorwireError } from '../core/errors.js';
import type { ExposedError } from '../core/exposure.js';
import { Brake } from '../service/backlog.js';
import { typedResponse } from './responses.js';

const PAUSE_AT = 16_384;

/** A response of server-sent events. */
export class EventStream {
  readonly response: Response;
  readonly #encoder = new TextEncoder();
  readonly #brake = new Brake();
  readonly #pauseAt: number;
  #controller: ReadableStreamDefaultController<Uint8Array> | undefined;

  constructor(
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
    this.response = typedResponse(body, 'text/event-stream');
    this.response.headers.set('cache-control', 'no-cache');
  }

  /** Returns a pause while the client is behind. Throws if it is too far behind, or JSON fails. */
  send(value: unknown): Promise<void> | undefined {
    if (this.#buffered > this.maxBufferedBytes) {
      throw new ActorwireError(
        'OVERLOADED',
        'The client fell too far behind the stream. Read faster.',
      );
    }
    this.#write(dataLines(value));
    return this.#buffered >= this.#pauseAt ? this.#brake.hold() : undefined;
  }

  /** Ends the stream once the client has read what was sent. */
  end(error?: ExposedError): void {
    if (error) this.#write(`event: error\n${dataLines(error)}`);
    this.#controller?.close();
    this.#controller = undefined;
  }

  get #buffered(): number {
    return this.#pauseAt - (this.#controller?.desiredSize ?? this.#pauseAt);
  }

  #write(event: string): void {
    this.#controller?.enqueue(this.#encoder.encode(event));
  }
}

/** Each line gets its own prefix, so that no text can pose as another field or event. */
function dataLines(value: unknown): string {
  const text = typeof value === 'string' ? value : (JSON.stringify(value) ?? 'null');
  return `data: ${text.replace(/\r\n?|\n/g, '\ndata: ')}\n\n`;
}
