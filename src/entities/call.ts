import { captureContext } from '../core/async-context.js';
import { now } from '../core/env.js';
import { isTransient } from '../core/errors.js';
import type { Freshness } from '../core/freshness.js';
import type { Cancel, Sink } from '../core/sink.js';
import { outcomeUnknown } from './errors.js';
import type { StoredMessage } from './stores/message-store.js';

/** How long a call is tried again after its first setback. */
export const RETRY_PERIOD = 30_000;

/**
 * A watch is answered with each `EncodedState`, and an alarm with nothing. An alarm's one argument is
 * the time that the store showed. Without that argument, the call asks for the entity to be fenced.
 * A deletion has the message `deleteState`, which a node that lacks this kind refuses.
 * A saved message goes from an entity's inbox to its mailbox, and is never sent again or elsewhere.
 */
export type CallKind = 'ask' | 'tell' | 'watch' | 'alarm' | 'delete' | 'saved';

/** A call of the kind `alarm` with this message wakes an inbox. A node that has none does no harm with it. */
export const INBOX = 'inbox';

/** One attempt at a saved message or a timer. */
export interface SavedTurn {
  readonly row: StoredMessage;
  readonly trace: string | undefined;
  /** Whether its handler threw an error that another attempt would only repeat. */
  isRefused: boolean;
  /** The turn has been committed or skipped, though nothing need be saved yet. */
  ended(): void;
}

export interface CallRouter {
  send(call: EntityCall): void;
}

/** One request to an entity. It outlives any one attempt, so it can follow the entity elsewhere. */
export class EntityCall {
  readonly context = captureContext();
  /** Withdraws the call from wherever it is now. */
  withdraw: Cancel | undefined = undefined;
  hasEnded = false;
  /** Whether its handler has been called. A tell that fails before that is a dead letter. */
  hasBegun = false;
  /** Whether an earlier attempt may have taken effect. */
  isInDoubt = false;
  isFromOtherNode = false;
  /** Whether it shared a write that the store refused. */
  needsOwnWrite = false;
  /** For a watch, whether its last state is still the present one. */
  freshness: Freshness | undefined = undefined;
  saved: SavedTurn | undefined = undefined;
  setbacks = 0;
  #firstSetbackAt = 0;

  constructor(
    readonly id: string,
    readonly kind: CallKind,
    readonly message: string,
    readonly args: readonly unknown[],
    /** The key of `once`. */
    readonly key: string | undefined,
    readonly sink: Sink<unknown>,
  ) {}

  /** Whether sending it again is safe though it may have run. */
  get isRepeatable(): boolean {
    return this.key !== undefined || this.kind === 'watch' || this.kind === 'alarm';
  }

  /** Whether a caller waits for it, and so for no longer than `askTimeout`. */
  get hasDeadline(): boolean {
    return this.kind === 'ask' || this.kind === 'delete';
  }

  get wakesInbox(): boolean {
    return this.kind === 'alarm' && this.message === INBOX;
  }

  cancel(): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.withdraw?.();
  }

  fail(error: unknown): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    const reason = this.isInDoubt && isTransient(error) ? outcomeUnknown(error) : error;
    this.context.runInAsyncScope(this.sink.error, this.sink, reason);
  }

  /** Counts a setback. If the call has had them for too long, it fails with `error`. */
  setBack(error: unknown): void {
    this.freshness?.expire();
    const time = now();
    if (this.setbacks++ === 0) this.#firstSetbackAt = time;
    if (this.kind !== 'watch' && time - this.#firstSetbackAt >= RETRY_PERIOD) this.fail(error);
  }

  /** An attempt ended with no word of whether it took effect. Only a repeatable call goes on. */
  loseTrack(cause: unknown): void {
    this.isInDoubt = this.kind !== 'watch';
    const error = isTransient(cause) ? cause : outcomeUnknown(cause);
    if (this.isRepeatable) this.setBack(error);
    else this.fail(error);
  }
}

/** Sends a call of the kind `alarm`, and gives its answer. */
export function ring(
  router: CallRouter,
  id: string,
  message: string,
  args: readonly unknown[],
): Promise<unknown> {
  return new Promise((resolve, error) => {
    const sink = { next: resolve, error, complete: () => resolve(undefined) };
    router.send(new EntityCall(id, 'alarm', message, args, undefined, sink));
  });
}
