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
    this.#read += 2 + (slots[start + 1] as number);
    return new Mail(slots[start] as string, slots.slice(start + 2, this.#read), undefined);
  }
}
