import WebSocket from 'isomorphic-ws';

/** The part of a WebSocket that the client uses. A browser's and one from `ws` both have it. */
export interface ClientSocket {
  /** The client sets it to `'arraybuffer'`. */
  binaryType: string;
  /** Bytes that were sent and have not left yet. */
  readonly bufferedAmount: number;
  /** Listens for the end of the opening handshake. */
  addEventListener(type: 'open', listener: () => void): void;
  /** Listens for messages. */
  addEventListener(type: 'message', listener: (event: { data: unknown }) => void): void;
  /** Listens for failures. */
  addEventListener(type: 'error', listener: (event: object) => void): void;
  /** Listens for the end of the connection. */
  addEventListener(
    type: 'close',
    listener: (event: { code: number; reason: string }) => void,
  ): void;
  /** Sends one text message. */
  send(text: string): void;
  /** Begins the closing handshake. */
  close(code?: number): void;
  /** Ends the link without a closing handshake, where that is possible. */
  terminate?(): void;
}

export function openSocket(url: string, protocols: string[]): ClientSocket {
  if (!WebSocket) throw new Error('This runtime has no WebSocket. Pass createSocket.');
  return new WebSocket(url, protocols);
}
