import type { MessageCodec } from '../../channel/contract.js';
import { SEND_WINDOW } from '../../channel/protocol.js';
import { ActorwireError } from '../../core/errors.js';
import { Queue } from '../../core/queue.js';
import type { Inbox } from '../inbox.js';
import type { DecodeInput } from '../input.js';
import type { Peer, Received } from '../peer.js';
import type { Refusals } from '../stats.js';

/** What the commands of all sessions share. */
export interface CommandServices {
  readonly codec: MessageCodec;
  readonly inbox: Inbox<Received<unknown, Peer>>;
  readonly refusals: Refusals;
  readonly decode: DecodeInput;
}

// Keeping one command takes about this much memory beside its text.
const OVERHEAD = 128;

/** The commands of one session on their way into the inbox. Each gets there once. */
export class Commands {
  /** The ids of those that the inbox has not yet admitted. */
  readonly #held = new Queue<number>();
  #lastId = 0;

  constructor(
    private readonly services: CommandServices,
    private readonly session: { readonly peer: Peer; wake(): void },
  ) {}

  /** Every command up to this id was admitted or refused. */
  get settled(): number {
    return (this.#held.at(0) ?? this.#lastId + 1) - 1;
  }

  get isHeldUp(): boolean {
    return this.#held.size > 0;
  }

  /**
   * Throws the refusal, if there is one. A plain peer's commands have no id.
   * @param knownSize - The size of its WebSocket message, if it had one to itself.
   */
  accept(data: unknown, knownSize: number | undefined, id?: number): void {
    if (id !== undefined && id <= this.#lastId) return;
    this.#lastId = id ?? this.#lastId + 1;
    const { codec, decode, inbox, refusals } = this.services;
    const message = decode(codec, data);
    const size = OVERHEAD + (knownSize ?? JSON.stringify(data ?? null).length);
    const isOverWindow = id !== undefined && this.#held.size >= SEND_WINDOW;
    if (isOverWindow || !inbox.fits(size)) {
      refusals.maxQueuedBytes++;
      throw new ActorwireError(
        'OVERLOADED',
        inbox.fits(size)
          ? `More than ${SEND_WINDOW} commands are unacknowledged.`
          : "Waiting commands are over the server's maxQueuedBytes.",
      );
    }
    this.#held.push(this.#lastId);
    inbox.push({ message, peer: this.session.peer }, size, this.#onAdmitted);
  }

  readonly #onAdmitted = (): void => {
    this.#held.shift();
    this.session.wake();
  };
}
