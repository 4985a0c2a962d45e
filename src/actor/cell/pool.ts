import { checkOption } from '../../core/options.js';
import { quote } from '../../core/text.js';
import { HOST, type ActorObject, type Instance } from '../instance/instance.js';
import { SystemMessage } from '../mailbox/mailbox.js';
import { Cell, type CellOptions, type CellRuntime } from './cell.js';

/** The pool's own actor. It has no messages, and its hooks do nothing. */
class Pool implements ActorObject {
  [HOST] = undefined;
  started(): void {}
  stopping(): void {}
  stopped(): void {}
}

/** One mailbox whose mail goes to whichever of its children is idle. */
export class PoolCell extends Cell {
  readonly #members: Cell[] = [];
  #nextMember = 0;

  constructor(
    runtime: CellRuntime,
    size: number,
    factory: () => ActorObject,
    { supervision, ...options }: CellOptions,
  ) {
    checkOption('size', size, Number.isInteger(size) && size > 0, 'a whole number above 0');
    // Members supervise themselves; an error that one escalates ends the pool.
    super(runtime, undefined, () => new Pool(), { ...options, supervision: 'stop' });
    try {
      for (let number = 1; number <= size; number++) {
        const member = new Cell(runtime, this, factory, { ...options, supervision });
        if (number === 1) [this.status.name, this.kind] = [member.status.name, member.kind];
        member.status.name = `${this.status.name}/${number}`;
        this.#members.push(member);
      }
    } catch (error) {
      void this.terminate();
      throw error;
    }
  }

  override get obstacle(): string {
    const first = this.#members[0];
    return first
      ? `has no idle member (${quote(first.status.name)} ${first.obstacle})`
      : super.obstacle;
  }

  /** Mail that has left the pool's queue may still wait in a member's, so those are drained too. */
  override afterQueuedMail(then: () => void): void {
    super.afterQueuedMail(() => {
      const members = [...this.#members];
      let left = members.length + 1;
      const countDown = (): void => {
        if (--left === 0) then();
      };
      for (const member of members) member.afterQueuedMail(countDown);
      countDown();
    });
  }

  protected override takeMail(instance: Instance): boolean {
    if (this.mailbox.size === 0) return false;
    // The system message that ends a drain needs no member, and must not wait for one that restarts.
    if (this.mailbox.first instanceof SystemMessage) return super.takeMail(instance);
    const member = this.#idleMember();
    const mail = member && this.mailbox.take();
    if (!mail) {
      this.mailbox.startDeadlines();
      return false;
    }
    member.mailbox.next(mail);
    return true;
  }

  protected override childIsIdle(): void {
    if (this.mailbox.size > 0) this.wake();
  }

  protected override childStopped(member: Cell, failure: unknown): void {
    super.childStopped(member, failure);
    this.#members.splice(this.#members.indexOf(member), 1);
    if (this.#members.length === 0) void this.terminate(failure);
  }

  /** Members take turns, so that handlers which free the mailbox at once are spread out too. */
  #idleMember(): Cell | undefined {
    const members = this.#members;
    for (let tried = 0; tried < members.length; tried++) {
      const member = members[this.#nextMember++ % members.length];
      if (member?.isIdle) return member;
    }
    return undefined;
  }
}
