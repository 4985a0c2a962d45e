/*
 * One query with one value of its params. It counts the changes that it is told of, and a result is
 * current if its run began after the last of them. So a change during a run always leads to another.
 */
import { createBackoff } from '../../core/backoff.js';
import type { ChangeFeed } from '../../core/changes.js';
import { microtask, now, startTimer } from '../../core/env.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { LazySignal } from '../../core/lazy-signal.js';
import { advance, type Transitions } from '../../core/machine.js';
import { Retrier } from '../../core/retrier.js';
import type { Cancel } from '../../core/sink.js';
import { reasonOf } from '../../core/text.js';
import { tracing } from '../../core/tracing.js';
import {
  isRefusal,
  type QueryRuns,
  type Refuse,
  type StreamProducer,
} from '../sources/producer.js';
import type { SourceStream } from '../sources/source-stream.js';
import type { QueryStats } from '../stats.js';
import { Dependencies, lookAt } from './dependencies.js';
import { runQuery } from './query-run.js';
import type { Run, RunQueue } from './run-queue.js';

/** What the queries of a node share. */
export interface QueryServices {
  readonly queue: RunQueue;
  readonly timeout: number;
  /** The figures of a stream, which each of its queries adds to. */
  statsOf(stream: string): { -readonly [Name in keyof QueryStats]: QueryStats[Name] };
  /** Reports an error, unless another query has reported the same one. */
  reportOnce(error: ActorwireError): void;
  /** A stream's result has changed, and nothing in its `on` said so. */
  unannounced(stream: string): void;
}

type State = 'starting' | 'queued' | 'running' | 'resting' | 'idle' | 'backingOff' | 'stopped';
type Event = 'queue' | 'run' | 'succeed' | 'fail' | 'settle' | 'stop';

const QUERY: Transitions<State, Event> = {
  /** It listens, and waits for the first look at the log. A run before that could miss a change. */
  starting: { queue: 'queued', stop: 'stopped' },
  queued: { queue: 'queued', run: 'running', stop: 'stopped' },
  running: { succeed: 'resting', fail: 'backingOff', stop: 'stopped' },
  /** It rests for as long as its last run took, so that it holds a connection half of the time at most. */
  resting: { queue: 'queued', settle: 'idle', stop: 'stopped' },
  idle: { queue: 'queued', stop: 'stopped' },
  backingOff: { queue: 'queued', stop: 'stopped' },
  stopped: {},
};

const RETRY_BACKOFF = createBackoff(undefined, { initial: 100, max: 10_000 });
// A query with no `every` is run this often all the same, in case its `on` lacks something.
const CHECK_PERIOD = 60_000;
// News of a change may come this long after a run has seen that change.
const ANNOUNCEMENT_GRACE = 1000;
// A result is shown as stale once a change has waited this long for its run to end.
const MAX_OVERDUE = 10_000;

interface Waiter {
  readonly changes: number;
  readonly isUrgent: boolean;
  readonly resolve: () => void;
}

export class RunningQuery implements StreamProducer {
  readonly #name: string;
  readonly #dependencies: Dependencies;
  readonly #retrier = new Retrier(RETRY_BACKOFF);
  readonly #waiters = new Set<Waiter>();
  #runs: Omit<QueryRuns, 'trouble'> = {
    runs: 0,
    time: 0,
    lastCause: 'start',
    lastError: undefined,
  };
  #state: State = 'starting';
  /** How many changes it was told of. The start counts as one. */
  #changes = 1;
  /** How many of those came before the run that gave the present result. */
  #served = 0;
  /** The stream is not live before a result has served this many. */
  #required = 1;
  #cause: QueryStats['lastCause'] = 'start';
  /** How many broadcasts the stream had passed on by the last result. */
  #relayed = 0;
  /** Ends the timer or the run that belongs to the present state. */
  #leaveState: Cancel | undefined;
  #cancelOverdue: Cancel | undefined;
  #cancelBlame: Cancel | undefined;

  constructor(
    private readonly stream: SourceStream,
    private readonly services: QueryServices,
    private readonly refuse: Refuse,
  ) {
    this.#name = stream.target.stream.name as string;
    this.#dependencies = new Dependencies(stream.target, {
      changed: () => this.#changed('change'),
      sightChanged: () => this.#distrust(),
      report: services.reportOnce,
    });
    services.statsOf(this.#name).active++;
    // The first watcher takes its place before the application's `on` is called.
    microtask(() => void this.#start());
  }

  get feeds(): ReadonlySet<ChangeFeed> {
    return this.#dependencies.feeds;
  }

  get runs(): QueryRuns {
    return { ...this.#runs, trouble: this.#trouble };
  }

  get #trouble(): QueryRuns['trouble'] {
    if (this.#retrier.failures > 0) return 'failing';
    if (this.#dependencies.isBlind) return 'blind';
    return this.stream.status === 'stale' ? 'behind' : undefined;
  }

  /**
   * Calls `resolve` once the result has every change that is known now, or the query has failed.
   * @param isUrgent - An answer waits for it, so the query does not rest first.
   */
  whenCurrent(isUrgent: boolean, resolve: () => void): Cancel | undefined {
    const isHopeless = this.#state === 'backingOff' || this.#state === 'stopped';
    if (isHopeless || this.#served === this.#changes) return void resolve();
    const waiter = { changes: this.#changes, isUrgent, resolve };
    this.#waiters.add(waiter);
    if (this.#state === 'queued' || (this.#state === 'resting' && isUrgent)) this.#queue();
    return () => void this.#waiters.delete(waiter);
  }

  startOver(): void {
    this.#changed('change');
    this.#distrust();
  }

  stop(): void {
    this.#advance('stop');
    this.services.queue.remove(this.#run);
    this.services.statsOf(this.#name).active--;
    this.#dependencies.stop();
    this.#cancelOverdue?.();
    this.#cancelBlame?.();
    this.#release(Infinity);
  }

  async #start(): Promise<void> {
    if (this.#state !== 'starting') return;
    this.#dependencies.start();
    await lookAt(this.feeds);
    if (this.#state === 'starting') this.#queue();
  }

  #changed(cause: QueryStats['lastCause']): void {
    if (this.#state === 'stopped') return;
    if (this.#served === this.#changes || this.#state === 'running') this.#cause = cause;
    this.#changes++;
    this.#cancelBlame?.();
    this.#watchForOverdue();
    if (this.#state === 'idle') this.#queue();
  }

  /** The stream is stale until a result has all the changes that are known now. */
  #distrust(): void {
    this.#required = this.#changes;
    if (this.stream.status !== 'loading') this.#showStatus();
  }

  #watchForOverdue(): void {
    if (this.#served === 0 || this.#served === this.#changes) return;
    this.#cancelOverdue ??= startTimer(MAX_OVERDUE, () => this.#distrust());
  }

  #queue(): void {
    this.#advance('queue');
    this.services.queue.add(this.#run, this.#waiters.size > 0);
  }

  readonly #run: Run = (done) => {
    const { stream, services } = this;
    const stats = services.statsOf(this.#name);
    const [changes, cause, began] = [this.#changes, this.#cause, now()];
    const signal = new LazySignal();
    const span = tracing.tracer?.start('query', this.#name);
    const run = async (): Promise<void> => {
      const states = await runQuery(stream.target, signal, services.timeout);
      // Other nodes no longer wait for a closing one to hear a `revoke`, so its clients get nothing new.
      if (this.#state !== 'running' || stream.host.isClosing) return;
      const before = stream.changes;
      stream.replaceWith(states);
      const isUnexplained = stream.changes > before && stream.relayed === this.#relayed;
      if (cause === 'check' && isUnexplained && changes === this.#changes) this.#blameSoon();
    };
    const end = (outcome?: { readonly error: unknown }): void => {
      const time = now() - began;
      for (const sums of [stats, this.#runs]) {
        Object.assign(sums, { runs: sums.runs + 1, time: sums.time + time, lastCause: cause });
      }
      span?.end(outcome?.error);
      done();
      if (this.#state !== 'running' || stream.host.isClosing) return;
      this.#leaveState = undefined;
      if (outcome) this.#failed(outcome.error);
      else this.#succeeded(changes, time);
    };
    this.#advance('run');
    this.#leaveState = (): void => signal.abort();
    stream.beginLoad();
    (span ? span.run(run) : run()).then(
      () => end(),
      (error: unknown) => end({ error }),
    );
  };

  #succeeded(changes: number, time: number): void {
    this.#advance('succeed');
    this.#served = changes;
    this.#relayed = this.stream.relayed;
    this.#retrier.reset();
    this.#cancelOverdue?.();
    this.#cancelOverdue = undefined;
    this.#watchForOverdue();
    this.#showStatus();
    this.#release(changes);
    if (this.#state !== 'resting') return;
    // No timer is shorter than a millisecond, so a quicker query would rest out of proportion.
    if (time < 1 || [...this.#waiters].some(({ isUrgent }) => isUrgent)) this.#goOn(0);
    else this.#leaveState = startTimer(time, () => this.#goOn(time));
  }

  #goOn(rested: number): void {
    if (this.#served < this.#changes) return this.#queue();
    const { every } = this.stream.target.rules;
    this.#advance('settle');
    this.#leaveState = startTimer(Math.max((every ?? CHECK_PERIOD) - rested, 0), () =>
      this.#changed(every === undefined ? 'check' : 'every'),
    );
  }

  #failed(error: unknown): void {
    const { stream, services } = this;
    const stats = services.statsOf(this.#name);
    const isNews = this.#retrier.failures === 0;
    stats.failures++;
    stats.lastError = reasonOf(error);
    this.#runs = { ...this.#runs, lastError: stats.lastError };
    if (isRefusal(error)) return this.refuse(error);
    this.#advance('fail');
    this.#cause = 'retry';
    this.#required = this.#changes;
    this.#retrier.retry(() => this.#queue());
    stream.interrupt('source');
    this.#release(Infinity);
    // One report covers all the attempts of an outage.
    if (!isNews) return;
    const message = `The query of the ${stream.target.description} failed, and is run again: ${reasonOf(error)}`;
    const code = error instanceof ActorwireError ? error.code : 'FAILED';
    stream.host.report(failure(code, message, error));
  }

  /** The log may simply not have been read yet, and an Observable may emit a little after its write. */
  #blameSoon(): void {
    const changes = this.#changes;
    this.#cancelBlame = startTimer(ANNOUNCEMENT_GRACE, () => {
      void lookAt(this.feeds).then(() => {
        const isSilent = changes === this.#changes && !this.#dependencies.isBlind;
        if (isSilent && this.#state !== 'stopped') this.services.unannounced(this.#name);
      });
    });
  }

  #showStatus(): void {
    const isTrusted = this.#served >= this.#required && !this.#dependencies.isBlind;
    this.stream.status = isTrusted ? 'live' : 'stale';
  }

  #release(served: number): void {
    for (const waiter of this.#waiters) {
      if (waiter.changes <= served && this.#waiters.delete(waiter)) waiter.resolve();
    }
  }

  #advance(event: Event): void {
    this.#state = advance(QUERY, this.#state, event);
    this.#leaveState?.();
    this.#leaveState = undefined;
    this.#retrier.cancel();
  }
}
