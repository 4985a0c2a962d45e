import type { ActorSystem } from '../actor/actor.js';
import { Cell } from '../actor/cell/cell.js';
import type { Instance } from '../actor/instance/instance.js';
import { SystemMessage, type Mail } from '../actor/mailbox/mailbox.js';
import { STOP_TIMEOUT } from '../actor/options.js';
import { startTimer } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import { quote } from '../core/text.js';
import type { EntityCall } from './call.js';
import { CallMail } from './delivery.js';
import { EntityContext } from './entity-context.js';
import { EntityInstance } from './entity-instance.js';
import type { AnyEntity } from './entity.js';
import type { Postbox } from './messages/courier.js';
import type { PersistentState } from './persistent-state.js';

/** What the cells of one name share. */
interface CellHost extends Postbox {
  readonly system: ActorSystem;
  readonly parent: Cell;
  readonly factory: () => AnyEntity;
}

/** What a cell needs of the activation that it belongs to. */
export interface CellOwner {
  readonly id: string;
  /** Whether the state is loaded, and may be shown. */
  readonly isReady: boolean;
  /** A call has met a closed mailbox, and waits for the entity's next start. */
  holdOver(call: EntityCall): void;
  actorStopped(): void;
}

/** The actor of one entity. It takes no turn until its state is ready, nor while too much is unsaved. */
export class EntityCell extends Cell {
  persistent: PersistentState | undefined;
  /** Whether `started` has ever succeeded. */
  hasRun = false;
  /** Whether each turn waits until the one before is saved. It lasts until the mailbox is empty. */
  savesEachTurn = false;
  readonly #host: CellHost;
  readonly #owner: CellOwner;
  #waitsForStore = false;
  /** It runs in place of the next mail. */
  #tryToStop: (() => void) | undefined;

  constructor(host: CellHost, owner: CellOwner) {
    const { parent, factory, settings } = host;
    const name = `${settings.name}/${owner.id}`;
    super(parent.runtime, parent, factory, { ...settings.actor, name });
    this.#host = host;
    this.#owner = owner;
  }

  override get entity(): string {
    return this.#host.settings.name;
  }

  override get obstacle(): string {
    if (this.#waitsForStore) return 'waits for its store';
    return this.mailbox.refusal ? 'is still stopping' : super.obstacle;
  }

  override step(): boolean {
    this.hasRun ||= this.status.state === 'running';
    if (this.#owner.isReady) return super.step();
    this.mailbox.startDeadlines();
    return false;
  }

  protected override takeMail(instance: Instance): boolean {
    if (this.#tryToStop) {
      this.#tryToStop();
      return true;
    }
    const state = this.persistent;
    if (this.mailbox.size === 0) this.savesEachTurn = false;
    if (!state?.hasUnsavedCommits || !(this.savesEachTurn || state.isStoreBehind))
      return super.takeMail(instance);
    this.mailbox.startDeadlines();
    if (this.#waitsForStore) return false;
    this.#waitsForStore = true;
    state.whenCommitsSaved(() => {
      this.#waitsForStore = false;
      this.wake();
    });
    return false;
  }

  /**
   * Stops once the present turn has ended, however long that takes, if `mayStop` and the `stopping` hook
   * agree. Mail that the entity has sent itself would be lost, so the entity stays if there is any.
   */
  stopBetweenTurns(mayStop: () => boolean): Promise<boolean> {
    return new Promise((resolve) => {
      this.#tryToStop = (): void => {
        this.#tryToStop = undefined;
        let mail = this.mailbox.first;
        while (mail instanceof CallMail) mail = mail.nextNode;
        resolve(!mail && mayStop() && this.stop(false, true, STOP_TIMEOUT));
      };
      this.wake();
    });
  }

  /** Terminates an entity whose `started` hook does not end, since its tells and alarms have no deadline. */
  limitStart(): Cancel | undefined {
    const timeout = Math.max(this.askTimeout, STOP_TIMEOUT);
    if (timeout === Infinity) return undefined;
    return startTimer(timeout, () => {
      const problem = `The "started" hook of ${quote(this.status.name)} did not end within ${timeout} ms.`;
      const error = failure('TIMEOUT', problem);
      this.status.report(error);
      void this.terminate(error);
    });
  }

  override createInstance(): Instance {
    return new EntityInstance(this, this.factory());
  }

  override createContext(instance: Instance): unknown {
    return new EntityContext(instance as Instance<Cell>, this.#host.system, this.#host);
  }

  override terminate(cause?: unknown): Promise<boolean> {
    this.persistent?.rollBack(true);
    return super.terminate(cause);
  }

  override deadLetter(mail: Mail, error: ActorwireError): void {
    // A call that a stop leaves in the mailbox is not lost: it goes to the entity's next start.
    if (mail instanceof CallMail && this.mailbox.refusal) {
      mail.trace?.end();
      return this.#owner.holdOver(mail.call);
    }
    super.deadLetter(mail, error);
    if (!(mail instanceof SystemMessage && mail.isMessage)) return;
    // An entity does not choose when it stops, so it is told of a message to itself that this cost.
    const letter = { actor: this.status.name, message: mail.message, args: mail.args, error };
    this.runtime.deadLetters.announce(this.status, letter, false);
  }

  override leaveParent(): void {
    super.leaveParent();
    this.#owner.actorStopped();
  }
}
