import { ActorwireError, ServiceBuilder, serviceFn, type Service } from 'actorwire';
import { finalize, map, Subscription, timer } from 'rxjs';
import type { Choice, Job } from './lab-layers.js';

/** Without limiting layers, calls pile up. The lab drops those past this, to spare the tab. */
const MAX_IN_FLIGHT = 1000;

const noCounts = () => ({
  calls: 0,
  // Each call ends as one of these four.
  answered: 0,
  shed: 0,
  failed: 0,
  dropped: 0,
  // A retry is either made or denied by the budget.
  retries: 0,
  denied: 0,
});

/** What happened since the last sample. */
export interface Sample {
  readonly latencies: number[];
  readonly counts: ReturnType<typeof noCounts>;
}

const emptySample = (): Sample => ({ latencies: [], counts: noCounts() });

/** Sends calls through real layers to a simulated backend, and records how each one ends. */
export class Bench {
  failureRate = 0;
  inFlight = 0;
  #running = 0;
  #sample = emptySample();
  #calls = new Subscription();

  /** It takes about 50 ms, and much longer when it is crowded. */
  readonly #backend = serviceFn<Job, void>(() => {
    const crowding = Math.min((++this.#running / 16) ** 2, 40);
    return timer((25 + 40 * Math.random()) * (1 + crowding)).pipe(
      map(() => {
        if (Math.random() < this.failureRate) throw new Error('The backend failed.');
      }),
      finalize(() => this.#running--),
    );
  });

  #service: Service<Job, void> = this.#backend;

  /** Drops the calls that are in the old stack, and builds a new one. */
  use(choices: readonly Choice[]): void {
    this.#sample.counts.dropped += this.inFlight;
    this.#calls.unsubscribe();
    this.#calls = new Subscription();
    // #region lab
    let builder = new ServiceBuilder<Job>();
    for (const { layer, isOn } of choices) builder = builder.optionLayer(isOn && layer);
    this.#service = builder.service(this.#backend);
    // #endregion
  }

  call(): void {
    this.#sample.counts.calls++;
    if (this.inFlight >= MAX_IN_FLIGHT) return void this.#sample.counts.dropped++;
    const job: Job = { retriedErrors: [] };
    const began = performance.now();
    this.inFlight++;
    const call = this.#service.call(job).subscribe({
      next: () => {
        this.#sample.latencies.push(performance.now() - began);
        this.#count('answered', job);
      },
      error: (error) => {
        const isShed = error instanceof ActorwireError && error.code === 'OVERLOADED';
        this.#count(isShed ? 'shed' : 'failed', job, error);
      },
    });
    call.add(() => this.inFlight--);
    this.#calls.add(call);
  }

  takeSample(): Sample {
    const sample = this.#sample;
    this.#sample = emptySample();
    return sample;
  }

  #count(outcome: 'answered' | 'shed' | 'failed', { retriedErrors }: Job, error?: unknown): void {
    const { counts } = this.#sample;
    // An error that was to be retried reaches the caller only if the budget denied the retry.
    const denied = retriedErrors.includes(error) ? 1 : 0;
    counts[outcome]++;
    counts.denied += denied;
    counts.retries += retriedErrors.length - denied;
  }
}
