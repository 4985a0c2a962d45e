import WebSocket from 'isomorphic-ws';

/** The part of a WebSocket that the client uses. A browser's and one from `ws` both have it. */
export interface ClientSocket {
  binaryType: string;
  readonly bufferedAmount: number;
  addEventListener(type: 'open', listener: () => void): void;
  addEventListener(type: 'message', listener: (event: { data: unknown }) => void): void;
  addEventListener(type: 'error', listener: (event: object) => void): void;
  addEventListener(
    type: 'close',
    listener: (event: { code: number; reason: string }) => void,
  ): void;
  send(text: string): void;
  close(code?: number): void;
  /** Ends the link without a closing handshake, where that is possible. */
  terminate?(): void;
}

export function openSocket(url: string, protocols: string[]): ClientSocket {
  return new WebSocket(url, protocols);
}
