import { steadyNow } from '../../core/clock.js';
import { notifyDetached } from '../callbacks.js';
import { Cooldown } from '../cooldown.js';
import { allReady, Condition, type Readiness } from '../readiness.js';

/** Calls pass while `closed` and not while `open`. In `halfOpen`, one trial call decides. */
export type CircuitState = 'closed' | 'open' | 'halfOpen';

/** What a call says of the service's health. */
export type Outcome = 'success' | 'failure' | 'unknown';

/** The state of one circuit breaker. */
export class Circuit {
  #state: CircuitState = 'closed';
  /** Counts changes of state, so that a call which began before a change cannot cause the next one. */
  #generation = 0;
  #failures = 0;
  /** The error or value of the last call that counted as a failure. */
  lastFailure: unknown;
  #onTrial = false;
  readonly #cooldown = new Cooldown();
  readonly #noTrial = new Condition(() => !this.#onTrial);
  /** Ready when a call may pass. */
  readonly readiness: Readiness = allReady([this.#cooldown, this.#noTrial]);

  constructor(
    private readonly maxFailures: number,
    private readonly resetTimeout: number,
    private readonly onStateChange: ((state: CircuitState) => unknown) | undefined,
  ) {}

  /** How much longer the circuit stays open, in milliseconds. */
  get timeLeft(): number {
    return this.#cooldown.until - steadyNow();
  }

  /** Lets a call pass, and returns the generation to give to `settle`. */
  admit(): number {
    if (this.#state !== 'closed') this.#onTrial = true;
    if (this.#state === 'open') this.#become('halfOpen');
    return this.#generation;
  }

  settle(generation: number, outcome: Outcome, cause?: unknown): void {
    if (generation !== this.#generation) return;
    const wasTrial = this.#onTrial;
    this.#onTrial = false;
    if (outcome === 'failure') this.lastFailure = cause;
    if (outcome === 'success') {
      this.#failures = 0;
      if (wasTrial) this.#become('closed');
    } else if (outcome === 'failure' && (wasTrial || ++this.#failures >= this.maxFailures)) {
      this.#cooldown.begin(this.resetTimeout);
      this.#become('open');
    }
  }

  /** Starts the calls that waited for a trial to end. */
  wake(): void {
    this.#noTrial.notify();
  }

  #become(state: CircuitState): void {
    this.#state = state;
    this.#generation++;
    notifyDetached(() => this.onStateChange?.(state));
  }
}
