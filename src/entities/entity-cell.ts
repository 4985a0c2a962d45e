import { Cell } from '../actor/cell/cell.js';
import type { Instance } from '../actor/instance/instance.js';
import { SystemMessage, type Mail } from '../actor/mailbox/mailbox.js';
import type { ActorwireError } from '../core/errors.js';
import { CallMail } from './delivery.js';
import { EntityInstance } from './entity-instance.js';
import type { AnyEntity } from './entity.js';
import type { Settings } from './options.js';
import type { PersistentState } from './persistent-state.js';

/** The actor of one entity. It takes no turn until the state is loaded. */
export class EntityCell extends Cell {
  persistent: PersistentState | undefined;
  /** Whether `started` has ever succeeded. */
  hasRun = false;
  readonly #onStopped: () => void;

  constructor(
    parent: Cell,
    factory: () => AnyEntity,
    settings: Settings,
    id: string,
    onStopped: () => void,
  ) {
    super(parent.runtime, parent, factory, { ...settings.actor, name: `${settings.name}/${id}` });
    this.#onStopped = onStopped;
  }

  override step(): boolean {
    this.hasRun ||= this.status.state === 'running';
    if (this.persistent) return super.step();
    this.mailbox.startDeadlines();
    return false;
  }

  override createInstance(): Instance {
    return new EntityInstance(this, this.factory());
  }

  override terminate(cause?: unknown): Promise<boolean> {
    this.persistent?.rollBack(true);
    return super.terminate(cause);
  }

  override deadLetter(mail: Mail, error: ActorwireError): void {
    // A call that a stop leaves in the mailbox is not lost: it goes to the entity's next start.
    if (mail instanceof CallMail && this.mailbox.refusal) return mail.trace?.end();
    super.deadLetter(mail, error);
    if (!(mail instanceof SystemMessage && mail.isMessage)) return;
    // An entity does not choose when it stops, so it is told of a message to itself that this cost.
    const letter = { actor: this.status.name, message: mail.message, args: mail.args, error };
    this.runtime.deadLetters.announce(this.status, letter, false);
  }

  override leaveParent(): void {
    super.leaveParent();
    this.#onStopped();
  }
}
