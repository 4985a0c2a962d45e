/*
 * Says when a broadcast was given, compared with the values of this node's sources. With no backplane
 * that is the moment at which it arrives. A backplane returns it later, and by then a source may have
 * given something newer.
 */
import { Queue } from '../../core/queue.js';
import { contentOf, type Publication } from '../feed/entry.js';

/** A broadcast was given at some moment from `earliest` to `latest`. */
export interface Period {
  readonly earliest: number;
  readonly latest: number;
}

export class Recency {
  /** This node's broadcasts that the backplane has not returned, in the order in which it will. */
  readonly #inFlight = new Queue<{ readonly content: string; readonly moment: number }>();
  #moment = 0;
  #caughtUpAt = 0;
  #isCatchingUp = false;

  /** The present moment, on a clock that never shows the same twice. */
  tick(): number {
    return ++this.#moment;
  }

  sent(publication: Publication): void {
    this.#inFlight.push({ content: contentOf(publication), moment: this.tick() });
  }

  /** Forgets the broadcasts that will never return. */
  keepLast(count: number): void {
    while (this.#inFlight.size > count) this.#inFlight.shift();
  }

  /** What arrives from now on may have waited for this node through an outage. */
  fellBehind(): void {
    this.#isCatchingUp = true;
  }

  caughtUp(): void {
    this.#isCatchingUp = false;
    this.#caughtUpAt = this.tick();
  }

  arrived(publication: Publication): Period {
    const own = this.#inFlight.at(0);
    if (own && own.content === contentOf(publication)) {
      this.#inFlight.shift();
      return { earliest: own.moment, latest: own.moment };
    }
    const latest = this.tick();
    return { earliest: this.#isCatchingUp ? this.#caughtUpAt : latest, latest };
  }
}
