import { steadyNow } from '../../core/clock.js';
import { checkOption, checkPeriod } from '../../core/options.js';

/** How many retries a {@link RetryBudget} allows. */
export interface RetryBudgetOptions {
  /**
   * Retries earned by each call.
   * @default 0.2
   */
  readonly ratio?: number | undefined;
  /**
   * Retries allowed each second on top of those earned, so that a quiet service can retry too.
   * @default 10
   */
  readonly minPerSecond?: number | undefined;
  /**
   * How long calls and retries are remembered, in milliseconds.
   * @default 10_000
   */
  readonly period?: number | undefined;
}

const SLOTS = 10;
// Five calls at 0.2 must earn a whole retry, whatever floating point makes of them.
const ROUNDING = 1e-9;

/** Keeps retries to a share of recent calls, so that they cannot multiply an outage. */
export class RetryBudget {
  readonly #ratio: number;
  readonly #reserve: number;
  readonly #slotLength: number;
  /** Retries earned less retries spent, for each tenth of the period. The newest is first. */
  readonly #slots = new Float64Array(SLOTS);
  #slotEnd = -Infinity;
  #lastRetry = -Infinity;

  constructor({ ratio = 0.2, minPerSecond = 10, period = 10_000 }: RetryBudgetOptions = {}) {
    for (const [name, value] of Object.entries({ ratio, minPerSecond })) {
      checkOption(name, value, Number.isFinite(value) && value >= 0, 'a number from 0');
    }
    this.#ratio = ratio;
    this.#slotLength = checkPeriod('period', period) / SLOTS;
    this.#reserve = (minPerSecond * period) / 1000;
  }

  /** @internal For how many more milliseconds it remembers a retry. */
  get timeLeft(): number {
    return this.#lastRetry + this.#slotLength * SLOTS - steadyNow();
  }

  /** @internal Counts a call. */
  deposit(): void {
    this.#add(this.#ratio);
  }

  /** @internal Pays for a retry, if it can. */
  withdraw(): boolean {
    this.#add(0);
    const balance = this.#slots.reduce((sum, slot) => sum + slot, this.#reserve);
    if (balance < 1 - ROUNDING) return false;
    this.#add(-1);
    this.#lastRetry = steadyNow();
    return true;
  }

  #add(amount: number): void {
    const time = steadyNow();
    if (time >= this.#slotEnd) this.#forget(time);
    this.#slots[0]! += amount;
  }

  #forget(time: number): void {
    const passed = Math.floor((time - this.#slotEnd) / this.#slotLength) + 1;
    this.#slots.copyWithin(passed, 0).fill(0, 0, passed);
    this.#slotEnd =
      passed > SLOTS ? time + this.#slotLength : this.#slotEnd + passed * this.#slotLength;
  }
}
