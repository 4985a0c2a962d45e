/* What becomes of each call of an entity whose unsaved changes are lost. */
import type { ActorwireError } from '../core/errors.js';
import type { EntityCall } from './call.js';

/** Why an entity can save nothing more. */
export type LossKind =
  /** Another process has written the entity, or this node's lease has ended. */
  | 'takeover'
  /** The state could not be loaded. */
  | 'no load'
  /** The store failed, and the write is known not to be made. */
  | 'outage'
  /** The store failed, and the write may be made, now or later. */
  | 'doubt'
  /** The store works, but does not take this data. */
  | 'refusal';

export interface Loss {
  readonly kind: LossKind;
  readonly error: ActorwireError;
}

/** How far one attempt at a call has come. */
export type Progress =
  /** Its handler has not been called. */
  | 'queued'
  /** Its handler has been called, but no write holds a change of its making. */
  | 'ran'
  /** The write that failed holds its changes. */
  | 'written'
  /** Its handler goes on beside the mail, so some of its changes may be saved. */
  | 'streaming';

type Fate =
  | 'resend'
  /** It is sent again, unless it has had setbacks for too long. */
  | 'set back'
  /** It is known to have had no effect, and fails unless another attempt is owed to it. */
  | 'fail'
  /** No one knows whether it took effect. Only a call that is safe to repeat is sent again. */
  | 'lose track'
  /** It is sent again to have a write of its own, which shows whether its changes are the refused ones. */
  | 'isolate';

// prettier-ignore
const FATES: Record<LossKind, Record<Progress, Fate>> = {
  takeover:  { queued: 'resend',   ran: 'set back', written: 'set back',   streaming: 'lose track' },
  'no load': { queued: 'fail',     ran: 'fail',     written: 'fail',       streaming: 'fail' },
  outage:    { queued: 'set back', ran: 'fail',     written: 'fail',       streaming: 'lose track' },
  doubt:     { queued: 'set back', ran: 'set back', written: 'lose track', streaming: 'lose track' },
  refusal:   { queued: 'isolate',  ran: 'isolate',  written: 'isolate',    streaming: 'lose track' },
};

/**
 * Ends the call, or leaves it to be sent again.
 * @param noEffect - The error for a call that is known to have had none.
 */
export function meetFate(
  call: EntityCall,
  progress: Progress,
  { kind, error }: Loss,
  noEffect: ActorwireError,
): void {
  switch (FATES[kind][progress]) {
    case 'resend':
      return;
    case 'set back':
      return call.setBack(noEffect);
    case 'fail':
      // The node that sent the call may still reach the store, and will run the entity itself.
      return call.isInDoubt || call.isFromOtherNode ? call.setBack(error) : call.fail(error);
    case 'lose track':
      return call.loseTrack(error);
    case 'isolate':
      call.needsOwnWrite = true;
      return call.setBack(error);
  }
}
