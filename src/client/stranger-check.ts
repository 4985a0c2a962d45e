import { discard, type Connection } from './connection.js';
import { foreignServer } from './refusals.js';
import type { ClientSocket } from './socket.js';

// The greeting travels with the answer to the upgrade, so even a slow link brings it this soon.
const GREETING_TIMEOUT = 3000;

/** Finds out whether the URL is some other WebSocket server, until a first greeting shows that it is not. */
export class StrangerCheck {
  readonly #connection: Connection;
  #greeted = false;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #probe: ClientSocket | undefined;
  #acceptedProbe = false;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  socketOpened(): void {
    this.#acceptedProbe = false;
    if (this.#greeted) return;
    this.#timer = setTimeout(() => this.#connection.refuse(foreignServer()), GREETING_TIMEOUT);
  }

  greeted(): void {
    this.#greeted = true;
    this.#stop();
  }

  /**
   * To a browser, a server that ignores the subprotocol looks like no server at all. So try without
   * one. If that opens and the next attempt fails again, the server is there but is not ours.
   */
  socketLost(unexplained: boolean): void {
    this.#stop();
    if (!unexplained || this.#greeted) return;
    if (this.#acceptedProbe) return this.#connection.refuse(foreignServer());
    const probe = (this.#probe = this.#connection.createSocket([]));
    probe.addEventListener('error', () => {});
    probe.addEventListener('open', () => {
      this.#acceptedProbe = true;
      this.#stop();
    });
  }

  #stop(): void {
    clearTimeout(this.#timer);
    if (this.#probe) discard(this.#probe);
    this.#probe = undefined;
  }
}
