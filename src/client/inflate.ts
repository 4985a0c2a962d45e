import { nodeModule } from '../core/env.js';

// In Node this is many times quicker than a `DecompressionStream`.
const zlib = /* @__PURE__ */ nodeModule<{ inflateSync(data: ArrayBuffer): Uint8Array }>('zlib');
// Every zlib stream with the usual window begins with this byte, and no JSON does.
const ZLIB_HEADER = 0x78;

export function canInflate(): boolean {
  return typeof TextDecoder === 'function' && (!!zlib || typeof DecompressionStream === 'function');
}

/** The JSON of a binary message, which may be compressed. It comes at once where the runtime allows that. */
export function inflate(data: ArrayBuffer): ArrayBuffer | Uint8Array | Promise<string> {
  if (new Uint8Array(data)[0] !== ZLIB_HEADER) return data;
  return zlib ? zlib.inflateSync(data) : inflateAsStream(data);
}

async function inflateAsStream(data: ArrayBuffer): Promise<string> {
  const { writable, readable } = new DecompressionStream('deflate');
  const [writer, reader, utf8] = [writable.getWriter(), readable.getReader(), new TextDecoder()];
  // A failure shows in the reader too.
  Promise.all([writer.write(new Uint8Array(data)), writer.close()]).catch(() => {});
  let text = '';
  for (let chunk; !(chunk = await reader.read()).done;) {
    text += utf8.decode(chunk.value, { stream: true });
  }
  return text;
}
