import { ActorwireError } from '../core/errors.js';
import { oneLine } from '../core/text.js';

// A page on another site can post other types without asking first, cookies included.
const JSON_TYPE = /^application\/([\w.-]+\+)?json\s*(;|$)/i;

/** The parsed body, or `undefined` if it is empty. It stops reading at the limit. */
export async function readJson(request: Request, maxBytes: number): Promise<unknown> {
  const chunks = await readChunks(request, maxBytes);
  if (chunks.length === 0) return undefined;
  if (!JSON_TYPE.test(request.headers.get('content-type') ?? '')) {
    throw new ActorwireError(
      'INVALID',
      'Invalid body: send it with content-type: application/json.',
    );
  }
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

async function readChunks(request: Request, maxBytes: number): Promise<Uint8Array[]> {
  const checkSize = (bytes: number): void => {
    if (bytes > maxBytes)
      throw new ActorwireError('TOO_LARGE', `The body must be at most ${maxBytes} bytes.`);
  };
  checkSize(Number(request.headers.get('content-length')));
  const chunks: Uint8Array[] = [];
  const reader = request.body?.getReader();
  if (!reader) return chunks;
  try {
    for (let size = 0; ;) {
      const { done, value } = await reader.read();
      if (done) return chunks;
      checkSize((size += value.byteLength));
      if (value.byteLength > 0) chunks.push(value);
    }
  } finally {
    // Cancelling would make some hosts drop the connection before the refusal is sent.
    reader.releaseLock();
  }
}
