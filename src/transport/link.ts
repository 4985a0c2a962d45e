/*
 * All that a session knows of the way to its client: messages in, messages out, and close. How
 * messages become bytes, and how clients share those bytes, is up to the transport below.
 */
import { deflateSync } from 'node:zlib';
import type { ActorwireError } from '../core/errors.js';
import type { EndpointLimits } from './listen-options.js';

/** Past this many unsent bytes a link is congested. */
export const HIGH_WATER = 64 * 1024;
// Below this many characters, inflating costs a client more time than the saved bytes are worth.
const MIN_DEFLATED = 4096;

/** Messages that leave together. A transport encodes a parcel once, however many links it is queued on. */
export class Parcel {
  /** The WebSocket transport keeps its encoding here. */
  frames: Buffer | undefined;
  /** The HTTP transport keeps its encoding here. */
  events: Buffer | undefined;

  /**
   * @param messages - Makes the texts. They are not kept, since a parcel may be cached for long.
   * @param mayCompress - Whether every receiver can inflate them, and their size gives no secret away.
   */
  constructor(
    readonly messages: () => readonly string[],
    readonly mayCompress = false,
  ) {}

  /** The messages. Where that is allowed, a long one is the bytes of its text in the zlib format. */
  payloads(): readonly (string | Buffer)[] {
    if (!this.mayCompress) return this.messages();
    return this.messages().map((text) =>
      text.length < MIN_DEFLATED ? text : deflateSync(text, { level: 3 }),
    );
  }
}

/** The protocol that is spoken over a link. */
export interface LinkListener {
  message(data: Buffer, isBinary: boolean): void;
  /** The link has taken all that was written. */
  drained(): void;
  /** It is time to ping. */
  heartbeat(): void;
  /** The peer broke a limit, or the rules of the transport. */
  problem(error: ActorwireError): void;
  /** Is called once, however the link ended. */
  closed(code: number, reason: string): void;
}

/** One open way to a peer. */
export interface Link {
  readonly transport: 'websocket' | 'http';
  readonly limits: EndpointLimits;
  readonly isOpen: boolean;
  /** The link holds enough unsent data. `drained` is called when that changes. */
  readonly isCongested: boolean;
  /** How much was queued since the last flush. */
  readonly queuedBytes: number;
  listener: LinkListener | undefined;
  /** How many bytes the parcel takes on this link. */
  sizeOf(parcel: Parcel): number;
  queue(parcel: Parcel): void;
  /** Sends all that was queued, in one write. */
  flush(): void;
  /** Asks the peer for a sign of life, without a message. */
  ping(): void;
  /** Counts messages against the peer's rate, beyond those that the link has counted itself. */
  charge(messages: number): void;
  /** Stops reading, until `resume` was called as often. What has been read still arrives. */
  pause(): void;
  resume(): void;
  /** Sends what is queued and the reason, and cuts the link if the peer does not answer. */
  close(code: number, reason: string): void;
  terminate(): void;
}
