import { ActorwireError, ServiceBuilder, serviceFn, type Service } from 'actorwire';
import { finalize, map, Subscription, timer } from 'rxjs';
import type { Choice } from './lab-layers.js';

/** Without limiting layers, calls pile up. The load pauses here, so that the tab does not. */
const MAX_IN_FLIGHT = 1000;

interface Job {
  attempts: number;
}

/** What happened since the last sample. */
export interface Sample {
  latencies: number[];
  failed: number;
  shed: number;
  retries: number;
}

const emptySample = (): Sample => ({ latencies: [], failed: 0, shed: 0, retries: 0 });

/** Sends calls through real layers to a simulated backend, and records how each one ends. */
export class Bench {
  failureRate = 0;
  inFlight = 0;
  #running = 0;
  #sample = emptySample();
  #calls = new Subscription();

  /** It takes about 50 ms, and much longer when it is crowded. */
  readonly #backend = serviceFn((job: Job) => {
    if (++job.attempts > 1) this.#sample.retries++;
    const crowding = Math.min((++this.#running / 16) ** 2, 40);
    return timer((25 + 40 * Math.random()) * (1 + crowding)).pipe(
      map(() => {
        if (Math.random() < this.failureRate) throw new Error('The backend failed.');
      }),
      finalize(() => this.#running--),
    );
  });

  #service: Service<Job, void> = this.#backend;

  /** Cancels the calls that are in the old stack, and builds a new one. */
  use(choices: readonly Choice[]): void {
    this.#calls.unsubscribe();
    this.#calls = new Subscription();
    // #region lab
    let builder = new ServiceBuilder();
    for (const { layer, isOn } of choices) builder = builder.optionLayer(isOn && layer);
    this.#service = builder.service(this.#backend);
    // #endregion
  }

  call(): void {
    if (this.inFlight >= MAX_IN_FLIGHT) return;
    const began = performance.now();
    this.inFlight++;
    const call = this.#service.call({ attempts: 0 }).subscribe({
      next: () => this.#sample.latencies.push(performance.now() - began),
      error: (error) => {
        if (error instanceof ActorwireError && error.code === 'OVERLOADED') this.#sample.shed++;
        else this.#sample.failed++;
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
}
