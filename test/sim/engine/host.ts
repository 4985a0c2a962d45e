import type { Env } from '../../../src/core/env.js';
import type { Random } from './random.js';
import type { Scheduler } from './scheduler.js';

export type Cancel = () => void;

/** The date at which every run begins. */
export const START_DATE = Date.UTC(2030, 0, 1);

/** How one machine differs from an ideal one. */
export interface Quirks {
  /** How far its date is ahead. */
  readonly skew?: number;
  /** How long each reading of its clock takes, so that time passes within a turn. */
  readonly readingTime?: number;
  /** How long a turn of its event loop takes. */
  readonly turnTime?: number;
}

interface Job {
  /** Cleared to cancel the job. */
  task: (() => void) | undefined;
  readonly isTimer: boolean;
}

interface Timer {
  readonly delay: number;
  readonly repeats: boolean;
  /** It does not keep the process alive. */
  readonly isBackground: boolean;
  readonly task: () => void;
  cancel?: Cancel;
}

/** One process, from its start to its end. It can be stalled and crashed, and a restart is a new host. */
export class Host {
  /** The host whose event is running. */
  static current: Host;

  /** The timers that the library has set and that have yet to fire. */
  readonly timers = new Set<Timer>();
  /** Called when the host crashes. The argument says whether its peers are told. */
  readonly onCrash = new Set<(isSilent: boolean) => void>();
  /** Stands in for the events of a page's window, such as `online`. */
  readonly window = new EventTarget();
  readonly env: Env;
  isAlive = true;
  onEnter: (() => void) | undefined;
  /** What came due during a stall, or `undefined` while the host runs. */
  #backlog: Job[] | undefined;
  #stalledAt = 0;
  #clockOffset: number;
  #lastReading = 0;

  constructor(
    readonly name: string,
    private readonly scheduler: Scheduler,
    readonly random: Random,
    private readonly quirks: Quirks = {},
  ) {
    const forLibrary = random.fork('env');
    const { readingTime = 0, turnTime = 0 } = quirks;
    this.#clockOffset = forLibrary.int(0, 100_000);
    this.env = {
      now: () => {
        if (Host.current !== this)
          throw new TypeError(`${Host.current.name} runs the code of ${name}.`);
        const time = scheduler.now + this.#clockOffset;
        return (this.#lastReading = Math.max(this.#lastReading + readingTime, time));
      },
      wallTime: () => this.date,
      clock: () => this,
      startTimer: (delay, task, isBackground) => this.#startTimer(delay, task, false, isBackground),
      startTicker: (period, task) => this.#startTimer(period, task, true),
      microtask: (task) => void Promise.resolve().then(task),
      macrotask: (task) => void this.after(turnTime, task),
      random: () => forLibrary.next(),
      randomBytes: (length) => Uint8Array.from({ length }, () => forLibrary.int(0, 255)),
    };
  }

  /** What `Date.now()` gives here. */
  get date(): number {
    return Math.floor(START_DATE + this.scheduler.now + (this.quirks.skew ?? 0));
  }

  get isStalled(): boolean {
    return this.#backlog !== undefined;
  }

  /** Makes this the host on which code runs, until the next one is entered. */
  enter(): void {
    Host.current = this;
    this.onEnter?.();
  }

  /** Runs `task` on this host, later if it is stalled then, and never if it has crashed. */
  after(delay: number, task: () => void, isTimer = false): Cancel {
    const job: Job = { task, isTimer };
    const event = this.scheduler.at(this.scheduler.now + delay, () => this.#run(job));
    return () => (job.task = event.task = undefined);
  }

  sleep(delay: number): Promise<void> {
    return new Promise((resolve) => this.after(delay, resolve));
  }

  stall(): void {
    if (this.#backlog) return;
    this.#backlog = [];
    this.#stalledAt = this.scheduler.now;
  }

  /** @param hasSlept - The whole machine was asleep, so only its date has moved on. */
  wake(hasSlept = false): void {
    const backlog = this.#backlog;
    if (!backlog) return;
    this.#backlog = undefined;
    if (hasSlept) this.#clockOffset -= this.scheduler.now - this.#stalledAt;
    // Whether timers or sockets come first depends on where in its loop the process stood still.
    const sign = this.random.pick([-1, 1]);
    backlog.sort((a, b) => sign * (Number(a.isTimer) - Number(b.isTimer)));
    for (const job of backlog) this.scheduler.at(0, () => this.#run(job));
  }

  /** @param isSilent - The machine has lost power, so no one closes its connections. */
  crash(isSilent = false): void {
    this.isAlive = false;
    for (const listener of this.onCrash) listener(isSilent);
    this.onCrash.clear();
  }

  #run(job: Job): void {
    if (!job.task || !this.isAlive) return;
    if (this.#backlog) return void this.#backlog.push(job);
    this.enter();
    job.task();
  }

  #startTimer(delay: number, task: () => void, repeats: boolean, isBackground = false): Cancel {
    // Node counts whole milliseconds, and makes 1 of any delay that it cannot hold.
    const timer: Timer = {
      delay: delay >= 1 && delay < 2 ** 31 ? Math.trunc(delay) : 1,
      repeats,
      isBackground,
      task,
    };
    this.#arm(timer);
    this.timers.add(timer);
    return () => {
      this.timers.delete(timer);
      timer.cancel?.();
    };
  }

  #arm(timer: Timer): void {
    timer.cancel = this.after(timer.delay, () => this.#fire(timer), true);
  }

  #fire(timer: Timer): void {
    if (timer.repeats) this.#arm(timer);
    else this.timers.delete(timer);
    timer.task();
  }
}
