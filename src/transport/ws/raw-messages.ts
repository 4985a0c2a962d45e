import type { WebSocket } from 'ws';
import type { Socket } from './socket.js';

// The payload of the server's own pings, by which their pongs are told from an application's.
const HEARTBEAT = 'actorwire';

/** Single text, binary and ping messages on a socket, for applications with a protocol of their own. */
export class RawMessages {
  readonly #ws: WebSocket;

  constructor(socket: Socket) {
    this.#ws = socket.ws;
  }

  /** How much was sent and is still waiting for the peer to read it. */
  get bufferedBytes(): number {
    return this.#ws.bufferedAmount;
  }

  send(data: string | Uint8Array): void {
    this.#ws.send(data);
  }

  ping(data: string | Uint8Array): void {
    this.#ws.ping(data);
  }

  /** Sends a ping whose pong is not passed on. */
  heartbeat(): void {
    this.#ws.ping(HEARTBEAT);
  }

  /** Passes on the peer's pings and pongs. Its pings are answered without the listener's help. */
  onPingOrPong(listener: (type: 'ping' | 'pong', data: Buffer) => void): void {
    this.#ws.on('ping', (data) => listener('ping', data));
    this.#ws.on('pong', (data) => {
      if (data.toString() !== HEARTBEAT) listener('pong', data);
    });
  }
}
