import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { WebSocketServer } from 'ws';
import { failure } from '../core/errors.js';
import { refuseUpgrade } from './upgrade-routes.js';
import { Socket, type SocketOwner } from './socket.js';

export interface UpgradeOwner extends SocketOwner {
  readonly handshaker: WebSocketServer;
  decided(upgrade: Upgrade, wire: Socket | undefined): void;
}

/** A request for a WebSocket that waits for a decision, at most until `handshakeTimeout`. */
export class Upgrade {
  readonly #socket: Duplex;
  readonly #head: Buffer;
  readonly #owner: UpgradeOwner;
  readonly #deadline: NodeJS.Timeout;
  #isDecided = false;

  constructor(
    readonly request: IncomingMessage,
    socket: Duplex,
    head: Buffer,
    owner: UpgradeOwner,
  ) {
    this.#socket = socket;
    this.#head = head;
    this.#owner = owner;
    socket.on('error', this.#onGone).on('close', this.#onGone);
    this.#deadline = setTimeout(() => {
      const error = failure('TIMEOUT', 'A connection was not let in within handshakeTimeout.');
      owner.report(error);
      this.refuse(503, error.message);
    }, owner.limits.handshakeTimeout);
  }

  /** The subprotocols that the client offers. */
  get protocols(): string[] {
    return this.request.headers['sec-websocket-protocol']?.split(/\s*,\s*/) ?? [];
  }

  /**
   * Completes the handshake, unless it is too late or the request is malformed.
   * What `onWire` writes travels with the answer to the upgrade.
   */
  accept(onWire: (wire: Socket) => void): boolean {
    if (!this.#decide()) return false;
    const socket = this.#socket;
    const owner = this.#owner;
    let wire: Socket | undefined;
    socket.cork();
    // With no verifyClient, ws calls back before it returns, or refuses the request itself.
    owner.handshaker.handleUpgrade(this.request, socket, this.#head, (ws) => {
      wire = new Socket(ws, socket, owner);
    });
    owner.decided(this, wire);
    if (wire) onWire(wire);
    socket.uncork();
    return wire !== undefined;
  }

  refuse(status: number, message: string): void {
    if (!this.#decide()) return;
    refuseUpgrade(this.#socket, status, message);
    this.#owner.decided(this, undefined);
  }

  readonly #onGone = (): void => this.refuse(400, '');

  #decide(): boolean {
    if (this.#isDecided) return false;
    this.#isDecided = true;
    clearTimeout(this.#deadline);
    this.#socket.off('error', this.#onGone).off('close', this.#onGone);
    return true;
  }
}
