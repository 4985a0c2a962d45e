import { parseJson } from '../channel/frames.js';
import { microtask, startTimer } from '../core/env.js';
import type { ActorwireError } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import type { ClientConnection, Dialect } from './connection.js';
import type { Link } from './link.js';
import type { ClientOutbox } from './outbox.js';
import type { Subscriptions } from './subscriptions.js';

const MAX_BUFFERED = 2 ** 20;
// A browser's socket has no event for a drained buffer.
const DRAIN_POLL = 20;

/** Bare JSON in both directions. A command counts as delivered once the link has room for it. */
export class PlainDialect implements Dialect {
  readonly protocols = [];
  readonly isPlain = true;
  #link: Link | undefined;
  #wasOpen = false;
  #lastSent = 0;
  #poll: Cancel | undefined;

  constructor(
    private readonly connection: ClientConnection,
    private readonly outbox: ClientOutbox,
    private readonly subscriptions: Subscriptions,
  ) {}

  linkOpened(link: Link): void {
    const { outbox, connection, subscriptions } = this;
    const transmit = (text: string, id: number): void => {
      link.send(text);
      this.#lastSent = id;
      microtask(this.#acknowledge);
    };
    const isReconnect = this.#wasOpen;
    this.#link = link;
    this.#wasOpen = true;
    outbox.connect({ maxMessageSize: Infinity, transmit }, false);
    if (link === this.#link) connection.established();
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

  linkLost(): void {
    this.#poll?.();
    this.#link = undefined;
  }

  sayGoodbye(): void {
    // Each acknowledgement lets another window of waiting commands out.
    for (let sent; sent !== this.#lastSent;) this.outbox.acknowledge((sent = this.#lastSent));
    this.#link?.close();
  }

  readonly #acknowledge = (): void => {
    this.#poll?.();
    if (!this.#link) return;
    if (this.#link.buffered() > MAX_BUFFERED)
      this.#poll = startTimer(DRAIN_POLL, this.#acknowledge);
    else this.outbox.acknowledge(this.#lastSent);
  };
}
