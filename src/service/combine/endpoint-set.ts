import { failure, type Report } from '../../core/errors.js';
import { Reply } from '../../core/reply.js';
import type { Sink } from '../../core/sink.js';
import {
  answerReady,
  CHECK,
  checkWait,
  ReadyWatch,
  type Failure,
  type Readiness,
} from '../readiness.js';
import type { BalancedEndpoint } from './endpoint.js';

/** A balancer's endpoints, ready when any of them is. Only the balancer's queue may wait on it. */
export class EndpointSet<Request, Response> implements Readiness {
  /** The array is replaced on each change, so that a loop over it is never disturbed. */
  #all: readonly BalancedEndpoint<Request, Response>[] = [];
  readonly #watches = new Map<BalancedEndpoint<Request, Response>, ReadyWatch>();
  #waiter: Sink<void> | undefined;
  #lastReady: BalancedEndpoint<Request, Response> | undefined;
  #isFinal = false;
  #lastError: unknown;
  #failure: Failure | undefined;

  constructor(private readonly report: Report) {}

  get isReady(): boolean {
    return this.#all.some(({ service }) => service.isReady);
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      this.#waiter = sink;
      for (const endpoint of this.#all) this.#watch(endpoint);
      this.#failIfHopeless();
      return () => {
        if (this.#waiter === sink) this.#endWait();
      };
    });
  }

  [CHECK](): Failure | undefined {
    for (const endpoint of this.#all) {
      const gone = checkWait(endpoint.service);
      if (gone) this.#drop(endpoint, gone.error);
      else if (endpoint.service.isReady) break;
    }
    return this.#finalFailure();
  }

  /** Two different ready endpoints at random, or the only one. */
  sample(random: () => number): readonly BalancedEndpoint<Request, Response>[] {
    const isReady = ({ service }: BalancedEndpoint<Request, Response>): boolean => service.isReady;
    // While most endpoints are ready the first draw is enough, so a call costs the same however many there are.
    const drawn = drawTwo(this.#all, random);
    if (drawn.every(isReady)) return drawn;
    const ready = this.#all.filter(isReady);
    if (ready.length > 0) return drawTwo(ready, random);
    return this.#lastReady ? [this.#lastReady] : drawn;
  }

  insert(endpoint: BalancedEndpoint<Request, Response>): void {
    if (this.#failure) return;
    this.remove(endpoint.key);
    this.#all = [...this.#all, endpoint];
    this.#watch(endpoint);
  }

  remove(key: unknown): void {
    const endpoint = this.#all.find((candidate) => candidate.key === key);
    if (!endpoint) return;
    this.#all = this.#all.filter((other) => other !== endpoint);
    if (this.#lastReady === endpoint) this.#lastReady = undefined;
    this.#watches.get(endpoint)?.cancel();
    this.#watches.delete(endpoint);
  }

  /** Notes that no more endpoints will come. */
  finish(): void {
    this.#isFinal = true;
    this.#failIfHopeless();
  }

  fail(error: unknown): void {
    this.#failure ??= { error };
    this.#all = [];
    this.#failIfHopeless();
  }

  #watch(endpoint: BalancedEndpoint<Request, Response>): void {
    if (!this.#waiter) return;
    const watch = new ReadyWatch(
      () => {
        this.#lastReady = endpoint;
        const waiter = this.#endWait();
        if (waiter) answerReady(waiter);
      },
      (error) => this.#drop(endpoint, error),
    );
    this.#watches.set(endpoint, watch);
    watch.start(endpoint.service);
  }

  #drop(endpoint: BalancedEndpoint<Request, Response>, error: unknown): void {
    if (!this.#all.includes(endpoint)) return;
    this.#lastError = error;
    this.remove(endpoint.key);
    this.report(
      failure('UNAVAILABLE', 'An endpoint failed and was dropped. Insert another.', error),
    );
    this.#failIfHopeless();
  }

  #endWait(): Sink<void> | undefined {
    const waiter = this.#waiter;
    this.#waiter = undefined;
    for (const watch of this.#watches.values()) watch.cancel();
    this.#watches.clear();
    return waiter;
  }

  #failIfHopeless(): void {
    const gone = this.#finalFailure();
    if (gone) this.#endWait()?.error(gone.error);
  }

  #finalFailure(): Failure | undefined {
    if (this.#failure || !this.#isFinal || this.#all.length > 0) return this.#failure;
    const message = 'The balancer has no endpoint left, and none will come. Build a new one.';
    return { error: failure('UNAVAILABLE', message, this.#lastError) };
  }
}

function drawTwo<T>(items: readonly T[], random: () => number): readonly T[] {
  if (items.length < 2) return items;
  const below = (limit: number): number => Math.min(Math.floor(random() * limit), limit - 1);
  const first = below(items.length);
  const second = (first + 1 + below(items.length - 1)) % items.length;
  return [items[first]!, items[second]!];
}
