import { Mail } from './mail.js';

const MAX_SLOTS = 4096;

/**
 * Consecutive tells of a long backlog, in one flat array. Kept as objects they take five times the
 * memory, and the garbage collector spends longer copying them than the actor does handling them.
 */
export class PackedTells extends Mail {
  /** For each tell: its name, the number of its arguments, then those. */
  readonly #slots: unknown[] = [];
  #read = 0;

  constructor() {
    super('', [], undefined);
  }

  get isFull(): boolean {
    return this.#slots.length >= MAX_SLOTS;
  }

  get isEmpty(): boolean {
    return this.#read === this.#slots.length;
  }

  /** Gives a test of whether the tell that was packed last is still here. */
  bookmark(): () => boolean {
    const end = this.#slots.length;
    return () => this.#read < end;
  }

  pack({ message, args }: Mail): void {
    this.#slots.push(message, args.length);
    for (const arg of args) this.#slots.push(arg);
  }

  unpack(): Mail {
    const slots = this.#slots;
    const start = this.#read;
    const count = slots[start + 1] as number;
    this.#read += 2 + count;
    // One argument is the common case, and a literal is much quicker than a slice.
    const args = count === 1 ? [slots[start + 2]] : slots.slice(start + 2, this.#read);
    return new Mail(slots[start] as string, args, undefined);
  }
}
