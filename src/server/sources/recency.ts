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

interface Sent {
  readonly content: string;
  readonly moment: number;
}

export class Recency {
  /** This node's broadcasts that the backplane has not returned, in the order in which it will. */
  readonly #inFlight = new Queue<Sent>();
  /** How many of those have each content. */
  readonly #counts = new Map<string, number>();
  #moment = 0;
  #caughtUpAt = 0;
  #isCatchingUp = false;

  /** The present moment, on a clock that never shows the same twice. */
  tick(): number {
    return ++this.#moment;
  }

  sent(publication: Publication): void {
    const content = contentOf(publication);
    this.#inFlight.push({ content, moment: this.tick() });
    this.#counts.set(content, (this.#counts.get(content) ?? 0) + 1);
  }

  /** Forgets the broadcasts that will never return. */
  keepLast(count: number): void {
    while (this.#inFlight.size > count) this.#shift();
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
    const content = this.#inFlight.size > 0 ? contentOf(publication) : undefined;
    // The broadcasts that were sent before this one and have not returned were lost.
    while (content !== undefined && this.#counts.has(content)) {
      const own = this.#shift();
      if (own.content === content) return { earliest: own.moment, latest: own.moment };
    }
    const latest = this.tick();
    return { earliest: this.#isCatchingUp ? this.#caughtUpAt : latest, latest };
  }

  #shift(): Sent {
    const sent = this.#inFlight.shift() as Sent;
    const count = (this.#counts.get(sent.content) as number) - 1;
    if (count > 0) this.#counts.set(sent.content, count);
    else this.#counts.delete(sent.content);
    return sent;
  }
}
