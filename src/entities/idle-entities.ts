import { detachedContext } from '../core/async-context.js';
import { steadyNow, type Timers } from '../core/clock.js';
import { LinkedList } from '../core/linked-list.js';
import type { Cancel } from '../core/sink.js';
import type { Activation } from './activation.js';
import type { Settings } from './options.js';

/** The running entities that no one uses. It stops each when its time is up, or when room is needed. */
export class IdleEntities {
  /** The longest idle first. */
  readonly #idle = new LinkedList<Activation>();
  /** Those that were asked to stop. They no longer count towards the limits. */
  readonly #stopping = new Set<Activation>();
  #size = 0;
  #cancelTimer: Cancel | undefined;
  #isClosed = false;

  /** @param live - All the running entities, idle or not. */
  constructor(
    private readonly settings: Settings,
    private readonly timers: Timers,
    private readonly live: { readonly size: number },
  ) {}

  add(activation: Activation): void {
    if (this.#isClosed || (this.#stopping.size > 0 && this.#stopping.has(activation))) return;
    this.remove(activation);
    activation.idleSince = steadyNow();
    this.#size += activation.idleSize = activation.size;
    this.#idle.push(activation);
    if (!this.#cancelTimer) this.#startTimer(this.settings.idleTimeout);
    this.makeRoom();
  }

  /** The entity is in use again. */
  remove(activation: Activation): void {
    if (this.#idle.remove(activation)) this.#size -= activation.idleSize;
  }

  /** The entity has ended. */
  forget(activation: Activation): void {
    this.remove(activation);
    this.#stopping.delete(activation);
  }

  makeRoom(): void {
    const { maxLive, maxIdleBytes } = this.settings;
    const isFull = (): boolean =>
      this.live.size - this.#stopping.size > maxLive || this.#size > maxIdleBytes;
    while (this.#idle.first && isFull()) this.#stop(this.#idle.first, false);
  }

  close(): void {
    this.#isClosed = true;
    this.#cancelTimer?.();
  }

  #startTimer(delay: number): void {
    if (delay === Infinity) return;
    const start = (): Cancel => this.timers.start(delay, () => this.#stopOverdue());
    this.#cancelTimer = detachedContext().runInAsyncScope(start);
  }

  #stopOverdue(): void {
    const time = steadyNow();
    this.#cancelTimer = undefined;
    for (let next; (next = this.#idle.first);) {
      const left = next.idleSince + this.settings.idleTimeout - time;
      if (left > 0) return this.#startTimer(Math.ceil(left));
      this.#stop(next, true);
    }
  }

  #stop(activation: Activation, mayRefuse: boolean): void {
    this.remove(activation);
    this.#stopping.add(activation);
    void activation.stop(mayRefuse).then((hasStopped) => {
      if (hasStopped) return;
      this.#stopping.delete(activation);
      if (!activation.isInUse) this.add(activation);
    });
  }
}
