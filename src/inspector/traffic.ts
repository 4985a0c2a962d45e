import { Observable, share } from 'rxjs';
import { now, startTicker } from '../core/env.js';
import { ActorwireError } from '../core/errors.js';
import { oneLine } from '../core/text.js';
import type { Activity, EndedRequest } from '../server/activity.js';
import type { Publication } from '../server/feed/entry.js';

const CHART_SECONDS = 60;

/** What one stream or one request did in about a second. */
interface Tally {
  count: number;
  /** The bytes of its messages, or the milliseconds of its calls. */
  sum: number;
  max: number;
  failures: number;
}

export interface Sample extends Readonly<Tally> {
  /** A busy node ticks late, so rates are divided by this. */
  readonly seconds: number;
}

const noTally = (): Tally => ({ count: 0, sum: 0, max: 0, failures: 0 });

/** The last minute of some figure, by name. The names come from the contract, so they are few. */
export class Meter {
  readonly #samples: { readonly seconds: number; readonly tallies: Map<string, Tally> }[] = [];
  #tallies = new Map<string, Tally>();

  add(name: string, amount: number, hasFailed = false): void {
    let tally = this.#tallies.get(name);
    if (!tally) this.#tallies.set(name, (tally = noTally()));
    tally.count++;
    tally.sum += amount;
    tally.max = Math.max(tally.max, amount);
    if (hasFailed) tally.failures++;
  }

  endSample(seconds: number): void {
    if (this.#samples.push({ seconds, tallies: this.#tallies }) > CHART_SECONDS)
      this.#samples.shift();
    this.#tallies = new Map();
  }

  /** Oldest first. */
  samplesOf(name: string): Sample[] {
    return this.#samples.map(({ seconds, tallies }) => ({
      seconds,
      ...(tallies.get(name) ?? noTally()),
    }));
  }
}

/** Measures a node's messages and requests, for as long as `ticks$` has a subscriber. */
export class Traffic {
  streams = new Meter();
  requests = new Meter();
  /** For each request, the code of its last error. A message could quote what the caller sent. */
  readonly lastErrors = new Map<string, string>();
  /** Emits after each sample. */
  readonly ticks$: Observable<void>;

  constructor(activity: Activity | undefined) {
    this.ticks$ = new Observable<void>((subscriber) => {
      let sampledAt = now();
      subscriber.add(activity?.publications.subscribe((one) => this.#published(one)));
      subscriber.add(activity?.requests.subscribe((one) => this.#ended(one)));
      subscriber.add(() => this.#forget());
      return startTicker(1000, () => {
        const seconds = Math.max(now() - sampledAt, 1) / 1000;
        sampledAt = now();
        this.streams.endSample(seconds);
        this.requests.endSample(seconds);
        subscriber.next();
      });
    }).pipe(share());
  }

  #published({ stream = '', json = '' }: Publication): void {
    this.streams.add(stream, Buffer.byteLength(json));
  }

  #ended({ name, duration, error }: EndedRequest): void {
    this.requests.add(name, duration, error !== undefined);
    if (error === undefined) return;
    const code = error instanceof ActorwireError ? oneLine(String(error.code)) : 'FAILED';
    this.lastErrors.set(name, code);
  }

  #forget(): void {
    this.streams = new Meter();
    this.requests = new Meter();
    this.lastErrors.clear();
  }
}
