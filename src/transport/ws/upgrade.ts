import { STATUS_CODES, type IncomingMessage, type Server } from 'node:http';
import type { Duplex } from 'node:stream';
import type { WebSocketServer } from 'ws';
import { startTimer } from '../../core/env.js';
import type { Cancel } from '../../core/sink.js';
import { bytesWrittenTo, ContestedSocket, wasClosedHere } from './contested-socket.js';
import type { Refusals } from '../refusals.js';
import type { LinkOwner } from '../stream-link.js';
import { Socket } from './socket.js';

/** What an upgrade needs from its endpoint. */
export interface UpgradeOwner extends LinkOwner {
  readonly handshaker: WebSocketServer;
  /** The upgrade waits no longer. It comes with a socket if it was accepted. */
  decided(upgrade: Upgrade, socket: Socket | undefined): void;
}

/** A request for a WebSocket that waits for a decision, at most until `handshakeTimeout`. */
export class Upgrade {
  readonly #stream: Duplex;
  readonly #head: Buffer;
  readonly #owner: UpgradeOwner;
  readonly #refusals: Refusals;
  readonly #deadline: Cancel;
  /** A connection that a proxy keeps alive may have carried other answers before this request. */
  readonly #bytesBefore: number;
  #isDecided = false;

  constructor(
    readonly request: IncomingMessage,
    stream: Duplex,
    head: Buffer,
    owner: UpgradeOwner,
    refusals: Refusals,
  ) {
    this.#stream = stream;
    this.#head = head;
    this.#owner = owner;
    this.#refusals = refusals;
    this.#bytesBefore = bytesWrittenTo(stream);
    stream.on('error', this.#onGone).on('close', this.#onGone);
    this.#deadline = startTimer(owner.limits.handshakeTimeout, () => {
      if (this.confirmWaiting()) this.refuse(503, refusals.timedOut().message);
    });
  }

  /** The subprotocols that the client offers. */
  get protocols(): string[] {
    return protocolsOf(this.request);
  }

  /** Whether a decision is still wanted. If another listener has made it, that is reported. */
  confirmWaiting(): boolean {
    if (this.#isDecided) return false;
    const stream = this.#stream;
    if (!wasClosedHere(stream) && bytesWrittenTo(stream) === this.#bytesBefore) return true;
    this.#stopWaiting();
    ignoreErrors(stream);
    this.#owner.decided(this, undefined);
    this.#refusals.clashed(this.request);
    return false;
  }

  /**
   * Completes the handshake, unless it is too late or the request is malformed.
   * What `onSocket` writes travels in one packet with the answer to the upgrade.
   */
  accept(onSocket: (socket: Socket) => void): boolean {
    if (!this.confirmWaiting()) return false;
    this.#stopWaiting();
    const stream = hasOtherListeners(this.#stream)
      ? new ContestedSocket(this.#stream, () => this.#refusals.clashed(this.request))
      : this.#stream;
    stream.cork();
    const socket = this.#shakeHands(stream);
    this.#owner.decided(this, socket);
    if (socket) onSocket(socket);
    stream.uncork();
    return socket !== undefined;
  }

  /** Answers with an HTTP error, unless it is too late. */
  refuse(status: number, message: string): void {
    if (!this.confirmWaiting()) return;
    this.#stopWaiting();
    refuseUpgrade(this.#stream, status, message);
    this.#owner.decided(this, undefined);
  }

  #shakeHands(stream: Duplex): Socket | undefined {
    const owner = this.#owner;
    const wasOpen = stream.readable && stream.writable;
    let socket: Socket | undefined;
    try {
      // Without `verifyClient`, ws either calls back before it returns or refuses the request.
      owner.handshaker.handleUpgrade(this.request, stream, this.#head, (ws) => {
        socket = new Socket(ws, stream, owner);
      });
      if (!socket && wasOpen) this.#refusals.malformed(this.request);
    } catch (cause) {
      // ws throws if another WebSocket server holds this socket.
      this.#refusals.clashed(this.request, cause);
    }
    return socket;
  }

  readonly #onGone = (): void => this.refuse(400, '');

  #stopWaiting(): void {
    this.#isDecided = true;
    this.#deadline?.();
    this.#stream.off('error', this.#onGone).off('close', this.#onGone);
  }
}

/** The subprotocols that a request offers. */
export function protocolsOf({ headers }: IncomingMessage): string[] {
  return headers['sec-websocket-protocol']?.split(/\s*,\s*/) ?? [];
}

/** Answers an upgrade with an HTTP error, and closes its stream. */
export function refuseUpgrade(stream: Duplex, status: number, message: string): void {
  const headers = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}`,
    'Connection: close',
    'Content-Type: text/plain; charset=utf-8',
    'X-Content-Type-Options: nosniff',
    `Content-Length: ${Buffer.byteLength(message)}`,
  ];
  ignoreErrors(stream);
  stream.end(`${headers.join('\r\n')}\r\n\r\n${message}`, () => stream.destroy());
}

/** Node leaves an upgraded stream with no `error` listener, so a reset would end the process. */
export function ignoreErrors(stream: Duplex): void {
  stream.on('error', () => {});
}

/** Node's HTTP server notes itself on each of its connections, as `server`. */
function hasOtherListeners(stream: Duplex & { server?: Server }): boolean {
  return (stream.server?.listenerCount('upgrade') ?? 0) > 1;
}
