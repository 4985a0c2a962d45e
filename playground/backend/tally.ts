import { Actor } from 'actorwire';
import type { Runs } from '../contract.js';

const MAX_SENDERS = 200;
const MAX_SERIALS = 2000;

/** Counts the commands that really ran. Machines work side by side, so serials come in any order. */
export class Tally extends Actor<Tally> {
  readonly #senders = new Map<string, Runs & { serials: Set<number> }>();

  record(sender: string, serial: number): void {
    const runs = this.#senders.get(sender) ?? { once: 0, twice: 0, serials: new Set<number>() };
    if (runs.serials.has(serial)) runs.twice++;
    else runs.once++;
    forgetOldest(runs.serials.add(serial), MAX_SERIALS);

    // Moved to the end, so that the sender that is forgotten is the longest silent.
    this.#senders.delete(sender);
    forgetOldest(this.#senders.set(sender, runs), MAX_SENDERS);
  }

  runsOf(sender: string): Runs {
    const { once = 0, twice = 0 } = this.#senders.get(sender) ?? {};
    return { once, twice };
  }
}

function forgetOldest<Key>(kept: Set<Key> | Map<Key, unknown>, max: number): void {
  const [oldest] = kept.keys();
  if (oldest !== undefined && kept.size > max) kept.delete(oldest);
}
