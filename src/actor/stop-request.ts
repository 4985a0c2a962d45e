/** How to stop an actor. */
export interface StopOptions {
  /**
   * Handle the mail that is queued now before stopping. Otherwise it becomes dead letters.
   * @default false
   */
  readonly drain?: boolean;
  /**
   * How long handlers and hooks may take before the actor is terminated without them.
   * @default 30_000
   */
  readonly timeout?: number;
}

export const STOP_TIMEOUT = 30_000;

/** A stop that was asked for and has not yet happened or been refused. All who ask share it. */
export class StopRequest {
  /** True if the actor stopped, false if it refused. */
  readonly outcome: Promise<boolean>;
  /** No mail is left to drain. */
  isDue = false;
  mayRefuse = true;
  #resolve: (stopped: boolean) => void = () => {};
  #timer: ReturnType<typeof setTimeout> | undefined;
  #deadline = Infinity;

  constructor() {
    this.outcome = new Promise((resolve) => (this.#resolve = resolve));
  }

  /** The earliest deadline wins. */
  limit(timeout: number, expire: () => void): void {
    const deadline = performance.now() + timeout;
    if (deadline >= this.#deadline) return;
    this.#deadline = deadline;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(expire, timeout);
  }

  settle(stopped: boolean): void {
    clearTimeout(this.#timer);
    this.#resolve(stopped);
  }
}
