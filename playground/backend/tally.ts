import { Actor } from 'actorwire';
import type { Runs } from '../contract.js';

const MAX_SENDERS = 1000;

/** Counts the commands that really ran. Serials rise, so one that does not has run before. */
export class Tally extends Actor<Tally> {
  readonly #senders = new Map<string, Runs & { highest: number }>();

  record(sender: string, serial: number): void {
    const runs = this.#senders.get(sender) ?? { once: 0, twice: 0, highest: -Infinity };
    if (serial > runs.highest) runs.once++;
    else runs.twice++;
    runs.highest = Math.max(runs.highest, serial);

    // The map is kept in order of use, so the sender that is forgotten is the longest silent.
    this.#senders.delete(sender);
    this.#senders.set(sender, runs);
    const [oldest] = this.#senders.keys();
    if (oldest !== undefined && this.#senders.size > MAX_SENDERS) this.#senders.delete(oldest);
  }

  runsOf(sender: string): Runs {
    const { once = 0, twice = 0 } = this.#senders.get(sender) ?? {};
    return { once, twice };
  }
}
