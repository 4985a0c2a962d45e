import { Mail } from './mail.js';

const MIN_SLOTS = 12;
const MAX_SLOTS = 6144;

/**
 * Consecutive tells of a long backlog, in one flat array. Kept as objects they take five times the
 * memory, and the garbage collector spends longer copying them than the actor does handling them.
 */
export class PackedTells extends Mail {
  /** For each tell: its name, the number of its arguments, then those. */
  readonly #slots: unknown[];
  #read = 0;
  #written = 0;

  /** @param full - The pack that this one continues. Only a long row of tells gets large packs. */
  constructor(full: PackedTells | undefined) {
    super('', [], undefined);
    this.#slots = new Array(full ? Math.min(full.#written * 2, MAX_SLOTS) : MIN_SLOTS);
  }

  get isEmpty(): boolean {
    return this.#read === this.#written;
  }

  fits({ args }: Mail): boolean {
    return this.#written + 2 + args.length <= this.#slots.length;
  }

  /** Gives a test of whether the tell that was packed last is still here. */
  bookmark(): () => boolean {
    const end = this.#written;
    return () => this.#read < end;
  }

  /** A new pack takes any tell, and grows if it must. */
  pack({ message, args }: Mail): void {
    const slots = this.#slots;
    let end = this.#written;
    slots[end++] = message;
    slots[end++] = args.length;
    for (const arg of args) slots[end++] = arg;
    this.#written = end;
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
