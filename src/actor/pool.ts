import { checkOption } from '../core/options.js';
import { quote } from '../core/text.js';
import { Actor, type AnyActor } from './actor.js';
import { Cell } from './cell.js';
import type { Instance } from './instance.js';
import { Chore } from './mail.js';
import type { Runtime } from './runtime.js';
import type { SpawnOptions } from './spawn-options.js';

class Pool extends Actor<Pool> {}

/** One mailbox whose mail goes to whichever of its children is idle. */
export class PoolCell extends Cell {
  readonly #members: Cell[] = [];
  #nextMember = 0;

  constructor(
    runtime: Runtime,
    size: number,
    factory: () => AnyActor,
    { supervision, ...options }: Omit<SpawnOptions<never>, 'key'>,
  ) {
    checkOption('size', size, Number.isInteger(size) && size > 0, 'a whole number above 0');
    // Members supervise themselves; an error that one escalates ends the pool.
    super(runtime, undefined, () => new Pool(), { ...options, supervision: 'stop' });
    try {
      for (let number = 1; number <= size; number++) {
        const member = new Cell(runtime, this, factory, { ...options, supervision });
        if (number === 1) this.name = member.name;
        member.name = `${this.name}/${number}`;
        this.#members.push(member);
      }
    } catch (error) {
      void this.terminate();
      throw error;
    }
  }

  override get obstacle(): string {
    const first = this.#members[0];
    return first ? `has no idle member (${quote(first.name)} ${first.obstacle})` : super.obstacle;
  }

  /** Mail that left the queue may still have its turn in a member. */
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
    // The mark of a drain needs no member, and must not wait for one that restarts.
    if (this.mailbox.first instanceof Chore) return super.takeMail(instance);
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
