/** What became of a numbered message. */
export type Fate = 'live' | 'replayed' | 'skipped' | 'missed' | 'repeated';

/** Works out each message's fate from the numbers in the payloads, without trusting the library. */
export class Ledger {
  readonly #last = new Map<string, number>();
  readonly #absent: Fate;
  readonly #record: (fate: Fate, count: number, series: string) => void;

  /** @param absent - The fate of a number that never came. */
  constructor(absent: Fate, record: (fate: Fate, count: number, series: string) => void) {
    this.#absent = absent;
    this.#record = record;
  }

  arrived(series: string, number: number, fate: Fate = 'live'): void {
    const last = this.#last.get(series) ?? number - 1;
    if (number <= last) return this.#record('repeated', 1, series);
    if (number > last + 1) this.#record(this.#absent, number - last - 1, series);
    this.#last.set(series, number);
    this.#record(fate, 1, series);
  }

  /** A server that was restarted counts from one again. */
  reset(): void {
    this.#last.clear();
  }
}
