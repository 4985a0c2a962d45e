import { ActorwireError } from '../core/errors.js';
import { oneLine } from '../core/text.js';

// A page on another site can post any other type, with the user's cookies and no CORS preflight.
const JSON_TYPE = /^application\/([\w.-]+\+)?json\s*(;|$)/i;

/** The parsed body, or `undefined` if it is empty. It stops reading at the limit. */
export async function readJson(request: Request, maxBytes: number): Promise<unknown> {
  const chunks = await readChunks(request, maxBytes);
  if (chunks.length === 0) return undefined;
  checkJsonType(request.headers.get('content-type'));
  return parseBody(chunks);
}

export function checkJsonType(contentType: string | null | undefined): void {
  if (JSON_TYPE.test(contentType ?? '')) return;
  throw new ActorwireError('INVALID', 'Invalid body: send it with content-type: application/json.');
}

export function parseBody(chunks: readonly Uint8Array[]): unknown {
  try {
    const decoder = new TextDecoder('utf-8', { fatal: true });
    const text = chunks.map((chunk) => decoder.decode(chunk, { stream: true })).join('');
    return JSON.parse(text + decoder.decode());
  } catch (cause) {
    const reason = oneLine((cause as Error).message);
    throw new ActorwireError('INVALID', `Invalid body: it must be JSON in UTF-8. ${reason}`, {
      cause,
    });
  }
}

/** Limits a body that a handler reads itself. Throws `TOO_LARGE` if its stated length is too large. */
export class LimitedBody {
  /** A copy of the request, whose body fails with `TOO_LARGE` past the limit. */
  readonly request: Request;
  /** That error, once it has happened. A reader such as `formData` may throw one of its own instead. */
  error: unknown;

  constructor(original: Request, maxBytes: number) {
    checkSize(declaredSize(original), maxBytes);
    const { url, method, headers, signal, body: source } = original;
    this.request = original;
    if (!source) return;
    const init = { method, headers, signal, body: this.#limit(source, maxBytes), duplex: 'half' };
    this.request = new Request(url, init);
  }

  #limit(source: ReadableStream<Uint8Array>, maxBytes: number): ReadableStream<Uint8Array> {
    let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
    let size = 0;
    const pull = async (output: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
      const { done, value } = await (reader ??= source.getReader()).read();
      if (done) return output.close();
      if ((size += value.byteLength) <= maxBytes) return output.enqueue(value);
      reader.releaseLock();
      output.error((this.error = tooLarge(maxBytes)));
    };
    // With no room to read ahead, the source is only read when the handler asks.
    return new ReadableStream(
      { pull, cancel: (reason) => (reader ?? source).cancel(reason) },
      { highWaterMark: 0 },
    );
  }
}

function declaredSize(request: Request): number {
  return Number(request.headers.get('content-length'));
}

export function checkSize(bytes: number, maxBytes: number): void {
  if (bytes > maxBytes) throw tooLarge(maxBytes);
}

function tooLarge(maxBytes: number): ActorwireError {
  return new ActorwireError('TOO_LARGE', `The body must be at most ${maxBytes} bytes.`);
}

async function readChunks(request: Request, maxBytes: number): Promise<Uint8Array[]> {
  checkSize(declaredSize(request), maxBytes);
  const chunks: Uint8Array[] = [];
  const reader = request.body?.getReader();
  if (!reader) return chunks;
  try {
    for (let size = 0; ;) {
      const { done, value } = await reader.read();
      if (done) return chunks;
      checkSize((size += value.byteLength), maxBytes);
      if (value.byteLength > 0) chunks.push(value);
    }
  } finally {
    // Cancelling would make some hosts drop the connection before the refusal is sent.
    reader.releaseLock();
  }
}
