/*
 * A source or a query feeds a stream on this node alone, so its values cannot take their numbers from
 * a backplane. They go into a journal of their own, in which each subscription keeps its own position.
 */
import { now, startTimer } from '../../core/env.js';
import { ActorwireError } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import { audienceIdOf, type Entry, type Recipients } from '../feed/entry.js';
import type { Journal } from '../feed/journal.js';
import type { Watchable } from '../stream-rules.js';
import type { Refuse, StreamProducer } from './producer.js';
import { SourceStream, type SourceHost } from './source-stream.js';

/** One watcher's hold on a source or a query. */
export interface SourceLease {
  readonly producer: StreamProducer;
  /** @param mayResume - The watcher has lost its connection, and may be back soon. */
  release(mayResume: boolean): void;
}

export type StartProducer = (stream: SourceStream, refuse: Refuse) => StreamProducer;

interface Running {
  readonly stream: SourceStream;
  readonly producer: StreamProducer;
  readonly watchers: Set<Refuse>;
  neededUntil: number;
}

// By default a source outlives its last watcher by this long, and by longer if that watcher may resume.
const LINGER_AFTER_LEAVE = 1000;
const LINGER_AFTER_CUT = 10_000;

/** The sources and queries that run on this node, each once for all watchers of equal params. */
export class Sources {
  readonly #running = new Map<string, Running>();
  /** Those with no watcher, the longest without one first. */
  readonly #lingering = new Map<Running, Cancel>();

  constructor(
    private readonly host: SourceHost,
    private readonly startProducer: StartProducer,
    private readonly maxSources: number,
  ) {}

  get journal(): Journal {
    return this.host.sourceJournal;
  }

  get size(): number {
    return this.#running.size;
  }

  find(recipients: Recipients): Pick<Running, 'stream' | 'producer'> | undefined {
    return this.#running.get(audienceIdOf(recipients));
  }

  /** Starts the source if it is not running. Throws `OVERLOADED` at `maxSources`. */
  watch(target: Watchable, refuse: Refuse): SourceLease {
    const running = this.#running.get(audienceIdOf(target.recipients)) ?? this.#start(target);
    this.#endLinger(running);
    running.watchers.add(refuse);
    return {
      producer: running.producer,
      release: (mayResume) => this.#release(running, refuse, mayResume),
    };
  }

  /** Passes a broadcast on to the watchers of a stream that also has a source. It has met the limits already. */
  relay(entry: Entry): void {
    const period = this.host.recency.arrived(entry);
    const running = this.#running.get(entry.audienceId);
    if (running && !running.stream.relay(entry, period)) running.producer.startOver();
  }

  /** The journal of broadcasts was replaced. `missed` is what it gained, if all of that is known. */
  restored(missed: readonly Entry[] | undefined): void {
    if (missed) for (const entry of missed) this.relay(entry);
    else for (const { producer } of this.#running.values()) producer.startOver();
  }

  close(): void {
    for (const running of this.#running.values()) this.#stop(running);
  }

  #start(target: Watchable): Running {
    if (this.#running.size >= this.maxSources) {
      const [idle] = this.#lingering.keys();
      if (!idle) {
        this.host.refusals.maxSources++;
        throw new ActorwireError('OVERLOADED', 'The server is at maxSources. Try again later.');
      }
      this.#stop(idle);
    }
    const stream = new SourceStream(target, this.host);
    const producer = this.startProducer(stream, (error) => this.#refuse(running, error));
    const running: Running = { stream, producer, watchers: new Set(), neededUntil: 0 };
    this.#running.set(stream.audience.id, running);
    return running;
  }

  #release(running: Running, watcher: Refuse, mayResume: boolean): void {
    if (!running.watchers.delete(watcher) || !this.#isRunning(running)) return;
    const time = now();
    const { linger = mayResume ? LINGER_AFTER_CUT : LINGER_AFTER_LEAVE } =
      running.stream.target.rules;
    running.neededUntil = Math.max(running.neededUntil, time + linger);
    if (running.watchers.size > 0) return;
    this.#lingering.set(
      running,
      startTimer(running.neededUntil - time, () => this.#stop(running)),
    );
  }

  #refuse(running: Running, error: ActorwireError): void {
    if (!this.#isRunning(running)) return;
    // The values that came before the error go out before the watchers are told of it.
    this.host.flushNow();
    this.#stop(running);
    for (const refuse of running.watchers) refuse(error);
  }

  #stop(running: Running): void {
    this.#endLinger(running);
    this.#running.delete(running.stream.audience.id);
    running.producer.stop();
    running.stream.close();
  }

  #isRunning(running: Running): boolean {
    return this.#running.get(running.stream.audience.id) === running;
  }

  #endLinger(running: Running): void {
    this.#lingering.get(running)?.();
    this.#lingering.delete(running);
  }
}
