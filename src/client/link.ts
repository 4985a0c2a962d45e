import type { ActorwireError } from '../core/errors.js';

/** What carries a link. */
export type Transport = 'websocket' | 'http';

/** One attempt's way to the server, whatever carries it: messages in, messages out and close. */
export interface Link {
  /** It is known once the link has opened. */
  readonly transport: Transport;
  /** How many bytes were sent and have not left yet. */
  buffered(): number;
  send(text: string): void;
  /** Begins an orderly close, whose end the listener hears of. */
  close(): void;
  /** Ends the link at once. The listener hears nothing more. */
  abandon(): void;
}

/** What a link tells, in the order in which it happened. */
export interface LinkListener {
  readonly opened: () => void;
  /** @param message - JSON, as text or as bytes of UTF-8. */
  readonly received: (message: unknown) => void;
  /** The link has ended, and another may work. */
  readonly lost: (why: ActorwireError) => void;
  /** The link has ended, and the server would refuse another too. */
  readonly refused: (why: ActorwireError) => void;
}

/** What a link must know of the dialect that is spoken over it. */
export interface LinkProfile {
  readonly protocols: string[];
  /** A plain server sends nothing compressed, and refuses a client by the status of the upgrade. */
  readonly isPlain?: boolean;
  /** What may explain why an attempt to connect has failed. */
  readonly hint?: string;
}

/** Starts to open a link. It throws `INVALID` if none can be made. */
export type Dial = (profile: LinkProfile, listener: LinkListener) => Link;
