import { detachedContext } from '../../core/async-context.js';
import { createBackoff } from '../../core/backoff.js';
import { macrotask, microtask, startTimer } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import { Follower } from '../../core/freshness.js';
import { LazySignal } from '../../core/lazy-signal.js';
import { Retrier } from '../../core/retrier.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { reasonOf } from '../../core/text.js';
import type { CallHandler } from '../handler-call.js';
import { messageOf } from '../publications.js';
import type { Source } from '../stream-rules.js';
import { isRefusal, type Refuse, type StreamProducer } from './producer.js';
import type { SourceStream } from './source-stream.js';

// A run that works for this long after its first value resets the backoff. A restarted stream of
// events is live after this long, even if it is silent.
const STABLE_AFTER = 1000;
// A silent stream may only be waiting for its own timeout, so it must last longer to count as working.
const SILENT_STABLE_AFTER = 60_000;
const RESTART_BACKOFF = createBackoff(undefined, { initial: 100, max: 10_000 });

/** One source with one value of its params. It is run again, with backoff, whenever it fails. */
export class RunningSource implements StreamProducer {
  readonly #retrier = new Retrier(RESTART_BACKOFF);
  #run: SourceRun | undefined;
  #isStopped = false;

  constructor(
    private readonly stream: SourceStream,
    private readonly source: Source,
    private readonly callHandler: CallHandler,
    private readonly refuse: Refuse,
  ) {
    stream.adoptBroadcasts();
    // The first watcher takes its place before the first value can come.
    microtask(this.#start);
  }

  startOver(): void {
    this.#run?.cancel();
    if (!this.#retrier.isWaiting) this.#retrier.retry(this.#start);
    this.stream.interrupt('restart');
    this.stream.adoptBroadcasts();
  }

  stop(): void {
    this.#isStopped = true;
    this.#run?.cancel();
    this.#retrier.cancel();
  }

  readonly #start = (): void => {
    if (this.#isStopped || this.#retrier.isWaiting) return;
    const run = (this.#run = new SourceRun(this.stream, this.#retrier, this.#failed));
    // A source serves every watcher, so it must not run in the async context of the first.
    detachedContext().runInAsyncScope(run.start, run, this.source, this.callHandler);
  };

  readonly #failed = (error: unknown, hadValue: boolean): void => {
    if (isRefusal(error)) return macrotask(() => this.refuse(error));
    const { stream } = this;
    this.#retrier.retry(this.#start);
    // One gap and one report cover all the attempts of an outage that give nothing.
    if (stream.status === 'stale' && !hadValue) return;
    stream.interrupt('source');
    const what = `The source of the ${stream.target.description}`;
    stream.host.report(
      failure('FAILED', `${what} failed, and is restarted: ${reasonOf(error)}`, error),
    );
  };
}

/** One call of a source, until it fails or is cancelled. */
class SourceRun implements Sink<unknown> {
  readonly #signal = new LazySignal();
  /** An entity's `watch()` goes on through an outage, and says here that its last value may be old. */
  readonly #follower = new Follower(() => this.#showStatus());
  readonly #cleanUps: Cancel[] = [];
  #hasValue = false;
  #isStreaming = false;
  #hasLoaded = false;
  closed = false;

  constructor(
    private readonly stream: SourceStream,
    private readonly retrier: Retrier,
    private readonly onFailure: (error: unknown, hadValue: boolean) => void,
  ) {}

  start(source: Source, callHandler: CallHandler): void {
    this.stream.beginLoad();
    const stop = this.#follower.subscribe(() =>
      callHandler(source, this.stream.target.params, this.#signal, this),
    );
    if (this.closed) stop();
    else this.#cleanUps.push(stop);
  }

  streaming(): void {
    if (this.stream.target.isKeyed || this.#isStreaming) return;
    this.#isStreaming = true;
    if (this.retrier.failures === 0) return microtask(this.#endLoad);
    // A source that has just failed must first show that it works.
    this.#after(STABLE_AFTER, this.#endLoad);
    this.#after(SILENT_STABLE_AFTER, () => this.retrier.reset());
  }

  next(value: unknown): void {
    const { target, host } = this.stream;
    // Other nodes no longer wait for this one to hear a `revoke`, so its clients get nothing new.
    if (host.isClosing) return;
    this.#follower.followSender();
    try {
      this.stream.give(messageOf(target.stream, value, target.recipients));
    } catch (error) {
      return this.error(error);
    }
    if (this.#hasValue) return;
    this.#hasValue = true;
    this.#worked();
  }

  complete(): void {
    if (!this.#hasValue) this.#worked();
  }

  error(error: unknown): void {
    if (this.closed) return;
    this.cancel();
    this.onFailure(error, this.#hasValue);
  }

  cancel(): void {
    this.closed = true;
    this.#follower.close();
    for (const cleanUp of this.#cleanUps.splice(0)) cleanUp();
    // Stopping a handler that has ended aborts nothing, but it may have tied other work to the signal.
    this.#signal.abort();
  }

  /** The states that a source gives in its first turn are loaded together. */
  #worked(): void {
    macrotask(this.#endLoad);
    if (this.retrier.failures > 0) this.#after(STABLE_AFTER, () => this.retrier.reset());
  }

  readonly #endLoad = (): void => {
    if (this.closed || this.#hasLoaded || this.stream.host.isClosing) return;
    this.#hasLoaded = true;
    this.stream.endLoad();
    this.#showStatus();
  };

  #showStatus(): void {
    if (this.closed) return;
    if (this.#follower.isStale) this.stream.status = 'stale';
    else if (this.#hasLoaded) this.stream.status = 'live';
  }

  #after(delay: number, task: () => void): void {
    if (!this.closed) this.#cleanUps.push(startTimer(delay, task));
  }
}
