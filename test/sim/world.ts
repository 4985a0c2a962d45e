import { channel, keyedChannel, type Message } from './contract.js';
import { Host, type Quirks } from './engine/host.js';
import { Network } from './engine/network.js';
import { Random } from './engine/random.js';
import { Scheduler } from './engine/scheduler.js';
import { Trace } from './engine/trace.js';
import { Losses } from './losses.js';
import type { ServerNode } from './node.js';
import { SimulatedRedis } from './redis.js';
import type { Tab } from './tab.js';
import type { Target } from './watch.js';
import type { Workload } from './workload.js';

export interface RunOptions {
  /** Features to leave out whatever the seed says, to find which of them a failure needs. */
  readonly without?: readonly string[];
  /** Features to put in whatever the seed says. */
  readonly with?: readonly string[];
  /** How many nodes to run. By default the seed decides. */
  readonly nodes?: number;
  /** Adds every WebSocket message to the trace. */
  readonly wire?: boolean;
}

export interface Failure {
  /** The promise that was broken. */
  readonly check: string;
  readonly detail: string;
  /** Picks the lines of the short trace: those that hold one of these texts. */
  readonly about: readonly string[];
}

/** All that one run consists of. */
export class World {
  readonly scheduler = new Scheduler();
  readonly trace = new Trace(this.scheduler);
  readonly random: Random;
  readonly network: Network;
  /** Runs the faults and the checks. It never fails itself. */
  readonly director: Host;
  readonly nodeCount: number;
  readonly channel: typeof channel;
  readonly workloads: Workload[] = [];
  /** What tabs may watch. */
  readonly targets: Target[] = [];
  /** The latest run on each server machine, and on each client machine. */
  readonly nodes: ServerNode[] = [];
  readonly tabs: Tab[] = [];
  readonly hosts: Host[] = [];
  readonly features = new Map<string, boolean>();
  /** How often each notable thing happened, which shows what the seeds reach. */
  readonly counts = new Map<string, number>();
  readonly losses = new Losses();
  /** A lone node has none. */
  readonly redis: SimulatedRedis | undefined;
  /** True while there is work and there are faults, and false while the world comes to rest. */
  isBusy = false;
  failure: Failure | undefined;
  readonly #stampTimes = [0];
  readonly #maxText: number;

  constructor(
    seed: number,
    readonly options: RunOptions,
  ) {
    const random = (this.random = new Random(String(seed)));
    this.director = new Host('director', this.scheduler, random.fork('director'));
    this.network = new Network(this.scheduler, (from, to) => {
      const isFar = from.startsWith('c') || to.startsWith('c');
      return random.fork(`${from}>${to}`).scale(1, isFar ? 800 : 30) / 10;
    });
    this.nodeCount = options.nodes ?? random.fork('nodes').pick([1, 2, 3, 3]);
    this.redis = this.isCluster ? new SimulatedRedis(this) : undefined;
    this.channel = this.has('keyed-channel') ? keyedChannel : channel;
    this.#maxText = this.has('large-messages', 0.25) ? 30_000 : 100;
  }

  get now(): number {
    return this.scheduler.now;
  }

  get isCluster(): boolean {
    return this.nodeCount > 1;
  }

  /**
   * Whether this run has a feature. Each seed leaves many out, since a run with every kind of
   * work and fault never goes deep into any.
   */
  has(feature: string, probability = 0.5): boolean {
    let isOn = this.features.get(feature);
    if (isOn === undefined) {
      const { with: forced = [], without = [] } = this.options;
      const isChosen = this.random.fork(feature).chance(probability) || forced.includes(feature);
      this.features.set(feature, (isOn = isChosen && !without.includes(feature)));
    }
    return isOn;
  }

  /** A low value for an option in some runs, and `undefined`, for its default, in the others. */
  limit(option: string, min: number, max: number, probability = 0.2): number | undefined {
    if (!this.has(option, probability)) return undefined;
    return this.random.fork(`${option} value`).scale(min, max);
  }

  /** The next number of one count for the whole world. Checks compare stamps to tell what came first. */
  stamp(): number {
    return this.#stampTimes.push(this.now) - 1;
  }

  timeOf(stamp: number): number {
    return this.#stampTimes[stamp]!;
  }

  /** A new message, whose fields differ from the last of its key in every way that a change can. */
  message(random: Random, key = ''): Message {
    const tags = Array.from({ length: random.int(0, 3) }, (_, index) => random.int(index, 2));
    if (random.chance(0.2)) return { id: this.stamp(), key, tags };
    const text = random.pick(['a', 'é']).repeat(random.chance(0.8) ? 40 : this.textLength(random));
    const note = random.chance(0.5) ? { text } : { text, level: random.int(0, 1) };
    return { id: this.stamp(), key, tags, note };
  }

  textLength(random: Random): number {
    return random.scale(1, this.#maxText);
  }

  /** Starts the next process on a machine. */
  startHost(machine: string): Host {
    const run = this.hosts.filter(({ name }) => name.startsWith(`${machine}.`)).length + 1;
    const random = this.random.fork(`${machine}.${run}`);
    const quirks: Quirks = {
      skew: this.has('skew') ? random.int(-MAX_SKEW, MAX_SKEW) : 0,
      readingTime: random.pick([0, 0.001, 0.02]),
      turnTime: random.pick([0, 0.05, 2]),
    };
    const host = new Host(`${machine}.${run}`, this.scheduler, random, quirks);
    this.hosts.push(host);
    return host;
  }

  /** Runs `task` on a host at random times, about once a `period`, whenever the world is busy. */
  repeat(host: Host, random: Random, period: number, task: () => void): void {
    const wait = (): void => void host.after(-Math.log(1 - random.next()) * period, run);
    const run = (): void => {
      if (this.isBusy) task();
      if (this.isBusy) wait();
      else this.#resting.push(wait);
    };
    wait();
  }

  #resting: (() => void)[] = [];

  beginWork(): void {
    this.isBusy = true;
    for (const resume of this.#resting.splice(0)) resume();
  }

  log(text: string): void {
    this.trace.add(text);
  }

  count(what: string): void {
    this.counts.set(what, (this.counts.get(what) ?? 0) + 1);
  }

  /** Ends the run. It does not throw, since the library would catch that as a user's error. */
  fail(check: string, detail: string, ...about: string[]): void {
    this.failure ??= { check, detail, about };
    this.scheduler.stop();
  }

  /** Notes an error from an `errors$` or the console. No work here is invalid, and none has a bug. */
  report(who: string, error: unknown): void {
    const { code, message } = error as { code?: string; message?: string };
    this.log(`${who} reports ${code}: ${message}`);
    this.count(`reported ${code}`);
    for (let cause = error; cause instanceof Error; cause = cause.cause) {
      const isBug = [TypeError, RangeError, ReferenceError].some((type) => cause instanceof type);
      // A client cannot tell a slow link from a proxy, or a node that has restarted from another.
      const isGuess = /The HTTP fallback (gets nothing|reaches several)/.test(cause.message);
      if (isBug || (code === 'PROTOCOL' && !isGuess) || code === 'INVALID')
        this.fail('no error without a cause', `${who} reported ${cause.stack}`, who);
    }
  }
}

/** How far a host's date may be from the true one. */
export const MAX_SKEW = 400;
