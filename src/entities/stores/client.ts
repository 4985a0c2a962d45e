/*
 * The one way from entities to a store. The loads of one moment share a query and the writes a
 * commit, also across names. Every operation settles, and any text becomes a key that a store can hold.
 */
import { detachedContext } from '../../core/async-context.js';
import { macrotask, startTimer } from '../../core/env.js';
import { ActorwireError } from '../../core/errors.js';
import { Queue } from '../../core/queue.js';
import { outcomeUnknown, unavailable } from '../errors.js';
import type { Alarm, EntityKey, EntityStore, EntityWrite, Loaded } from './store.js';

const MAX_BATCH = 1000;
// A commit takes no further write past this many characters of state, so that it ends in time.
const MAX_BATCH_SIZE = 4 * 2 ** 20;
// Longer than the built-in stores wait, since they know better whether a write may have been made.
const TIMEOUT = 8000;

/** One load or one save. Its input is asked for when its batch leaves, so that it is the latest. */
export interface Job<Input, Output> {
  /** `undefined` withdraws the job. */
  input(): Input | undefined;
  done(output: Output): void;
  /** @param error - `UNAVAILABLE`, or `OUTCOME_UNKNOWN` for a write that may have been made. */
  failed(error: ActorwireError): void;
}

const clients = new WeakMap<EntityStore, StoreClient>();

export class StoreClient {
  readonly loads: Batcher<EntityKey, Loaded>;
  readonly saves: Batcher<EntityWrite, boolean>;
  readonly #store: EntityStore;
  #users = 0;

  private constructor(store: EntityStore) {
    this.#store = store;
    this.loads = new Batcher((keys) => attempt(() => store.load(keys), false));
    this.saves = new Batcher(
      (writes) => attempt(() => store.save(writes), true),
      ({ entity }) => entity?.data.length ?? 0,
    );
  }

  /** Each call needs a `release`. */
  static acquire(store: EntityStore): StoreClient {
    const client = clients.get(store) ?? new StoreClient(store);
    clients.set(store, client);
    client.#users++;
    return client;
  }

  async release(): Promise<void> {
    if (--this.#users === 0) await this.#store.close?.();
  }

  /** Resolves once the commit that is under way, if there is one, has ended. */
  afterCurrentSave(): Promise<void> {
    return new Promise((resolve) => {
      const end = (): undefined => void resolve();
      this.saves.add({ input: end, done: end, failed: end });
    });
  }

  async alarms(name: string, until: number, limit: number): Promise<Alarm[]> {
    const alarms = await attempt(() => this.#store.alarms(escapeText(name), until, limit), false);
    return alarms.map(({ id, time }) => ({ id: unescapeText(id), time }));
  }

  async prune(now: number, signal: AbortSignal): Promise<void> {
    await this.#store.prune(now, signal);
  }
}

/**
 * Postgres refuses NUL, and UTF-8 has no form for half a surrogate pair, so two ids could become
 * one. JSON's escapes avoid both, and leave ordinary text as it is.
 */
export function escapeText(text: string): string {
  return JSON.stringify(text).slice(1, -1);
}

function unescapeText(text: string): string {
  return JSON.parse(`"${text}"`) as string;
}

/** Runs one batch at a time. What comes meanwhile makes up the next. */
class Batcher<Input, Output> {
  readonly #run: (inputs: Input[]) => Promise<Output[]>;
  readonly #sizeOf: (input: Input) => number;
  #waiting = new Queue<Job<Input, Output>>();
  #isBusy = false;

  constructor(
    run: (inputs: Input[]) => Promise<Output[]>,
    sizeOf: (input: Input) => number = () => 0,
  ) {
    this.#run = run;
    this.#sizeOf = sizeOf;
  }

  add(job: Job<Input, Output>): void {
    this.#waiting.push(job);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#isBusy || this.#waiting.size === 0) return;
    this.#isBusy = true;
    detachedContext().runInAsyncScope(() => macrotask(() => void this.#runBatch()));
  }

  async #runBatch(): Promise<void> {
    const batch = this.#takeBatch();
    const inputs = batch.map(({ input }) => input);
    await (inputs.length > 0 ? this.#run(inputs) : Promise.resolve([])).then(
      (outputs) => batch.forEach(({ job }, index) => job.done(outputs[index] as Output)),
      (error: ActorwireError) => {
        // The jobs that wait fail too, or each batch of them would sit out a timeout of its own.
        const unsent = this.#waiting;
        this.#waiting = new Queue();
        for (const { job } of batch) job.failed(error);
        const refusal = unavailable(error.cause);
        for (let job; (job = unsent.shift());) job.failed(refusal);
      },
    );
    this.#isBusy = false;
    this.#schedule();
  }

  #takeBatch(): { job: Job<Input, Output>; input: Input }[] {
    const batch = [];
    for (let size = 0, job; size < MAX_BATCH_SIZE && batch.length < MAX_BATCH;) {
      if (!(job = this.#waiting.shift())) break;
      const input = job.input();
      if (input === undefined) continue;
      batch.push({ job, input });
      size += this.#sizeOf(input);
    }
    return batch;
  }
}

function attempt<T>(operation: () => Promise<T[]>, isWrite: boolean): Promise<T[]> {
  return new Promise((resolve, reject) => {
    const fail = (cause: unknown, mayBeMade: boolean): void =>
      reject(isWrite && mayBeMade ? outcomeUnknown(cause) : unavailable(cause));
    const giveUp = (): void =>
      fail(new Error(`The store did not answer within ${TIMEOUT} ms.`), true);
    // If it was this process that stalled, the answer is waiting, and one more macrotask reads it.
    const cancelTimer = startTimer(TIMEOUT, () => macrotask(giveUp));
    void (async () => [...(await operation())])()
      .then(resolve, (cause: unknown) =>
        fail(cause, cause instanceof ActorwireError && cause.code === 'OUTCOME_UNKNOWN'),
      )
      .then(cancelTimer);
  });
}
