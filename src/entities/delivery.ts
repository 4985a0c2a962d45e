import { Mail } from '../actor/mailbox/mailbox.js';
import type { LinkedList, ListNode } from '../core/linked-list.js';
import type { EntityCall } from './call.js';
import type { Progress } from './fate.js';
import type { PersistentState } from './persistent-state.js';
import { SavedAnswer } from './saved-answer.js';

/** The mail of a call from outside, as opposed to what an entity sends or schedules for itself. */
export class CallMail extends Mail {
  constructor(readonly call: EntityCall) {
    super(call.message, call.args, undefined, call.context);
  }

  /** A tell waits without a deadline. Once it runs, its sender is the one to report its error. */
  override get isAsk(): boolean {
    const { asker } = this;
    return asker instanceof Delivery && (this.call.hasDeadline || asker.hasBegun);
  }
}

export interface DeliveryOwner {
  /** The calls that have not ended, in the order of their arrival. */
  readonly deliveries: LinkedList<Delivery>;
  callEnded(): void;
}

/** One attempt to have a call handled by a running entity. */
export class Delivery extends SavedAnswer implements ListNode {
  prevNode: this | undefined = undefined;
  nextNode: this | undefined = undefined;

  constructor(
    readonly call: EntityCall,
    private readonly owner: DeliveryOwner,
  ) {
    super(new CallMail(call), call.sink);
    this.mail.asker = this;
    owner.deliveries.push(this);
    call.withdraw = (): void => {
      this.end();
      this.mail.cancel();
    };
  }

  override begin(state: PersistentState): void {
    super.begin(state);
    this.call.hasBegun = true;
  }

  /** @param hadOwnChanges - Whether the entity's own work has changes in the write, which its handler may have started. */
  progress(hadOwnChanges: boolean): Progress {
    if (!this.hasBegun) return 'queued';
    if (this.isStream) return 'streaming';
    return this.mayBeWritten(hadOwnChanges) ? 'written' : 'ran';
  }

  /** Ignores the handler from now on. The call keeps its place, to be sent again or failed. */
  detach(): void {
    this.isOver = true;
  }

  protected override end(): void {
    super.end();
    if (this.owner.deliveries.remove(this)) this.owner.callEnded();
  }

  protected override reject(error: unknown): void {
    this.call.fail(error);
  }
}
