import type { ClientSocket } from 'actorwire';
import { concatMap, share, Subject, type Observable } from 'rxjs';

/** The first byte of a message in the zlib format. No JSON begins with it. */
const ZLIB_HEADER = 0x78;

/** A frame of the protocol. `t` says what it is. */
export interface Frame {
  readonly t: string;
  readonly [field: string]: unknown;
}

/** One WebSocket message. */
export interface WireMessage {
  readonly way: 'in' | 'out';
  /** Its size as it was sent. */
  readonly bytes: number;
  readonly isCompressed: boolean;
  readonly text: string;
  readonly frames: readonly Frame[];
}

/** Gives a `createSocket` for a client, and every message of its sockets in order. */
export function tapWire() {
  const sent = new Subject<[WireMessage['way'], string | ArrayBuffer]>();

  // #region wire
  function createSocket(url: string, protocols: string[]): ClientSocket {
    const socket = new WebSocket(url, protocols);
    const send = socket.send.bind(socket);
    socket.send = (text: string) => {
      sent.next(['out', text]);
      send(text);
    };
    socket.addEventListener('message', ({ data }) => sent.next(['in', data]));
    return socket;
  }
  // #endregion

  const wire$: Observable<WireMessage> = sent.pipe(
    concatMap(([way, data]) => read(way, data)),
    share(),
  );
  return { createSocket, wire$ };
}

export function byteLength(text: string): number {
  return new TextEncoder().encode(text).length;
}

async function read(way: WireMessage['way'], data: string | ArrayBuffer): Promise<WireMessage> {
  const isText = typeof data === 'string';
  const isCompressed = !isText && new Uint8Array(data)[0] === ZLIB_HEADER;
  const text = isText ? data : isCompressed ? await inflate(data) : new TextDecoder().decode(data);
  const bytes = isText ? byteLength(data) : data.byteLength;
  // A message holds one frame, or an array of them.
  return { way, bytes, isCompressed, text, frames: [JSON.parse(text)].flat() };
}

function inflate(data: ArrayBuffer): Promise<string> {
  const inflated = new Blob([data]).stream().pipeThrough(new DecompressionStream('deflate'));
  return new Response(inflated).text();
}
