/*
 * Runs the jobs of one moment as one operation of a store, and one such batch at a time. Jobs share a
 * batch but not a fate: when the store refuses some data, the batch is split until that job is alone.
 */
import { detachedContext } from '../../core/async-context.js';
import { macrotask, now } from '../../core/env.js';
import type { ActorwireError } from '../../core/errors.js';
import { Queue } from '../../core/queue.js';
import { isRefusal, unavailable } from '../errors.js';

const MAX_JOBS = 1000;
/** A batch takes no further job past this many bytes. */
const MAX_BYTES = 4 * 2 ** 20;
/** A batch that takes this many milliseconds would be near the store's timeout at twice its size. */
const SLOW = 2000;

/** One load or one save. Its input is asked for when its batch leaves, so that it is the latest. */
export interface Job<Input, Output> {
  /** `undefined` withdraws the job. */
  input(): Input | undefined;
  done(output: Output): void;
  /** @param error - `UNAVAILABLE`, `OUTCOME_UNKNOWN` for a write that may be made, or a refusal. */
  failed(error: ActorwireError): void;
}

type Batch<Input, Output> = { readonly job: Job<Input, Output>; readonly input: Input }[];

export class Batcher<Input, Output> {
  #waiting = new Queue<Job<Input, Output>>();
  /** The jobs that the last batch left unanswered, the first at the end. They go before those that wait. */
  #unanswered: Job<Input, Output>[] = [];
  /** It falls after a slow failure, so that a batch too large for its link does not fail for good. */
  #maxJobs = MAX_JOBS;
  #isBusy = false;

  /** @param run - It may answer only the first inputs, and is then given the others again. */
  constructor(
    private readonly run: (inputs: Input[]) => Promise<Output[]>,
    private readonly bytesOf: (input: Input) => number,
  ) {}

  add(job: Job<Input, Output>): void {
    this.#waiting.push(job);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#isBusy || this.#waiting.size + this.#unanswered.length === 0) return;
    this.#isBusy = true;
    detachedContext().runInAsyncScope(() => macrotask(() => void this.#runBatch()));
  }

  async #runBatch(): Promise<void> {
    const parts = [this.#takeBatch()];
    for (let part; (part = parts.pop())?.length;) {
      const error = await this.#runPart(part);
      if (!error) continue;
      if (!isRefusal(error)) this.#failAll(part, parts.splice(0).flat(), error);
      else if (part.length === 1) part[0]?.job.failed(error);
      else parts.push(part.splice(part.length >> 1), part);
    }
    this.#isBusy = false;
    this.#schedule();
  }

  /** Gives the error, if the store failed. */
  #runPart(part: Batch<Input, Output>): Promise<ActorwireError | undefined> {
    const startedAt = now();
    return this.run(part.map(({ input }) => input)).then(
      (outputs) => {
        // A batch grows only as far as its time allows, or it would grow into the next timeout.
        const growth = Math.max((2 * SLOW) / Math.max(now() - startedAt, SLOW), 1);
        if (part.length >= this.#maxJobs)
          this.#maxJobs = Math.min(Math.ceil(this.#maxJobs * growth), MAX_JOBS);
        for (const { job } of part.splice(outputs.length).reverse()) this.#unanswered.push(job);
        part.forEach(({ job }, index) => job.done(outputs[index] as Output));
        return undefined;
      },
      (error: ActorwireError) => {
        if (now() - startedAt >= SLOW) this.#maxJobs = Math.ceil(part.length / 4);
        return error;
      },
    );
  }

  /** The jobs that wait fail too, or each batch of them would sit out a timeout of its own. */
  #failAll(sent: Batch<Input, Output>, unsent: Batch<Input, Output>, error: ActorwireError): void {
    const others = [...unsent.map(({ job }) => job), ...this.#unanswered.splice(0)];
    const waiting = this.#waiting;
    this.#waiting = new Queue();
    for (const { job } of sent) job.failed(error);
    const notSent = unavailable(error.cause);
    for (const job of others) job.failed(notSent);
    for (let job; (job = waiting.shift());) job.failed(notSent);
  }

  #takeBatch(): Batch<Input, Output> {
    const batch = [];
    for (let bytes = 0, job; bytes < MAX_BYTES && batch.length < this.#maxJobs;) {
      if (!(job = this.#unanswered.pop() ?? this.#waiting.shift())) break;
      const input = job.input();
      if (input === undefined) continue;
      batch.push({ job, input });
      bytes += this.bytesOf(input);
    }
    return batch;
  }
}
