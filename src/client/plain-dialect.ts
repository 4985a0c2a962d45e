import { parseJson } from '../channel/frames.js';
import { CLOSE_NORMAL } from '../channel/protocol.js';
import { microtask, startTimer } from '../core/env.js';
import type { ActorwireError } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import type { Connection, Dialect } from './connection.js';
import type { Outbox } from './outbox.js';
import type { ClientSocket } from './socket.js';
import type { Subscriptions } from './subscriptions.js';

const MAX_BUFFERED = 2 ** 20;
// A browser's socket has no event for a drained buffer.
const DRAIN_POLL = 20;

/** Bare JSON in both directions. A command counts as delivered once the socket has room for it. */
export class PlainDialect implements Dialect {
  readonly protocols = [];
  readonly isPlain = true;
  #socket: ClientSocket | undefined;
  #wasOpen = false;
  #lastSent = 0;
  #poll: Cancel | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly outbox: Outbox,
    private readonly subscriptions: Subscriptions,
  ) {}

  socketOpened(socket: ClientSocket): void {
    const { outbox, connection, subscriptions } = this;
    const transmit = (text: string, id: number): void => {
      socket.send(text);
      this.#lastSent = id;
      microtask(this.#acknowledge);
    };
    const isReconnect = this.#wasOpen;
    this.#socket = socket;
    this.#wasOpen = true;
    outbox.connect({ maxMessageSize: Infinity, transmit }, false);
    if (socket === this.#socket) connection.established();
    if (isReconnect) subscriptions.reportGap({ reason: 'reconnect' });
  }

  received(data: unknown): void {
    const { main, report } = this.subscriptions;
    try {
      main.mirror.accept(parseJson(data as string));
    } catch (error) {
      report(error as ActorwireError);
    }
    main.mirror.settle();
  }

  socketLost(): void {
    this.#poll?.();
    this.#socket = undefined;
  }

  sayGoodbye(socket: ClientSocket): void {
    // Each acknowledgement lets another window of waiting commands out.
    for (let sent; sent !== this.#lastSent;) this.outbox.acknowledge((sent = this.#lastSent));
    socket.close(CLOSE_NORMAL);
  }

  readonly #acknowledge = (): void => {
    this.#poll?.();
    if (!this.#socket) return;
    if (this.#socket.bufferedAmount > MAX_BUFFERED)
      this.#poll = startTimer(DRAIN_POLL, this.#acknowledge);
    else this.outbox.acknowledge(this.#lastSent);
  };
}
