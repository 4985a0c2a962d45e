import { notify } from '../hook.js';
import { Pause } from '../pause.js';
import { allReady, Condition, type Readiness } from '../readiness.js';

/** Calls pass while `closed` and not while `open`. In `halfOpen`, one trial call decides. */
export type CircuitState = 'closed' | 'open' | 'halfOpen';

/** The state of one circuit breaker. */
export class Circuit {
  #state: CircuitState = 'closed';
  /** Counts changes of state, so that a call from before one cannot cause the next. */
  #era = 0;
  #failures = 0;
  #onTrial = false;
  readonly #rest = new Pause();
  readonly #noTrial = new Condition(() => !this.#onTrial);
  /** Ready when a call may pass. */
  readonly readiness: Readiness = allReady([this.#rest, this.#noTrial]);

  constructor(
    private readonly maxFailures: number,
    private readonly resetTimeout: number,
    private readonly onStateChange: ((state: CircuitState) => unknown) | undefined,
  ) {}

  /** Lets a call pass, and returns the ticket to give to `settle`. */
  admit(): number {
    if (this.#state !== 'closed') this.#onTrial = true;
    if (this.#state === 'open') this.#become('halfOpen');
    return this.#era;
  }

  settle(ticket: number, verdict: 'success' | 'failure' | 'unknown'): void {
    if (ticket !== this.#era) return;
    const wasTrial = this.#onTrial;
    this.#onTrial = false;
    if (verdict === 'success') {
      this.#failures = 0;
      if (wasTrial) this.#become('closed');
    } else if (verdict === 'failure' && (wasTrial || ++this.#failures >= this.maxFailures)) {
      this.#rest.begin(this.resetTimeout);
      this.#become('open');
    }
  }

  /** Lets the calls go on that waited for a trial. */
  wake(): void {
    this.#noTrial.notify();
  }

  #become(state: CircuitState): void {
    this.#state = state;
    this.#era++;
    notify(() => this.onStateChange?.(state));
  }
}
