/** What became of a numbered message. */
export type Fate = 'live' | 'replayed' | 'skipped' | 'missed' | 'repeated';

/** Works out each message's fate from the numbers in the payloads, without trusting the library. */
export class Ledger {
  readonly #absent: Fate;
  readonly #record: (fate: Fate, count: number) => void;
  #last: number | undefined;
  #expectsRepeats = false;

  /** @param absent - The fate of a number that never came. */
  constructor(absent: Fate, record: (fate: Fate, count: number) => void) {
    this.#absent = absent;
    this.#record = record;
  }

  arrived(number: number, fate: Fate = 'live'): void {
    const last = this.#last ?? number - 1;
    if (number <= last) return this.#expectsRepeats ? undefined : this.#record('repeated', 1);
    if (number > last + 1) this.#record(this.#absent, number - last - 1);
    this.#last = number;
    this.#expectsRepeats = false;
    this.#record(fate, 1);
  }

  /** A restarted server cannot know what this page has, so its history overlaps that. */
  serverRestarted(): void {
    this.#expectsRepeats = true;
  }
}
