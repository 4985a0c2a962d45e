import { SEND_WINDOW } from '../../channel/protocol.js';
import { ActorwireError } from '../../core/errors.js';
import { Queue } from '../../core/queue.js';
import type { Session } from './session.js';

// What keeping one command takes beside its text, roughly.
const OVERHEAD = 128;

/** The commands of one session on their way into the inbox. Each gets there once. */
export class Commands {
  readonly #session: Session;
  /** The ids of those that the inbox has not yet admitted. */
  readonly #held = new Queue<number>();
  #lastId = 0;

  constructor(session: Session) {
    this.#session = session;
  }

  /** Every command up to this id was admitted or refused. */
  get settled(): number {
    return (this.#held.at(0) ?? this.#lastId + 1) - 1;
  }

  get isHeldUp(): boolean {
    return this.#held.size > 0;
  }

  /**
   * Throws the refusal, if there is one. A plain peer's commands have no id.
   * @param knownSize - That of its WebSocket message, if it had one to itself.
   */
  accept(data: unknown, knownSize: number | undefined, id?: number): void {
    if (id !== undefined && id <= this.#lastId) return;
    this.#lastId = id ?? this.#lastId + 1;
    const { peer, host } = this.#session;
    const { inbox, contract } = host.node;
    const message = host.node.decode(contract.toServer, data);
    const size = OVERHEAD + (knownSize ?? JSON.stringify(data ?? null).length);
    if (!inbox.fits(size)) {
      throw new ActorwireError(
        'OVERLOADED',
        "Waiting commands are over the server's maxQueuedBytes.",
      );
    }
    if (id !== undefined && this.#held.size >= SEND_WINDOW) {
      throw new ActorwireError(
        'OVERLOADED',
        `More than ${SEND_WINDOW} commands are unacknowledged.`,
      );
    }
    this.#held.push(this.#lastId);
    inbox.push({ message, peer }, size, this.#onAdmitted);
  }

  readonly #onAdmitted = (): void => {
    this.#held.shift();
    this.#session.wake();
  };
}
