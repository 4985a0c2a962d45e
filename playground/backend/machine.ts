import { Actor, ActorwireError, type Addr } from 'actorwire';
import { WATCHDOG, type Command, type Entry } from '../contract.js';
import { simulate, type Model } from './models.js';
import type { Tally } from './tally.js';

/** What a machine needs from the world around it. */
export interface Surroundings {
  readonly publish: (model: Model) => void;
  readonly tally: Addr<Tally>;
}

/** Owns one status. Commands and the simulation take turns, so neither sees the other half done. */
export class Machine extends Actor<Machine> {
  readonly #model: Model;
  readonly #world: Surroundings;

  constructor(model: Model, world: Surroundings) {
    super();
    this.#model = model;
    this.#world = world;
  }

  protected override started(): void {
    this.ctx.runInterval(100, () => {
      simulate(this.#model);
      this.#world.publish(this.#model);
    });
  }

  run({ sender, serial, entryid, command }: Command): void {
    if (serial !== undefined) this.#world.tally.tell('record', sender, serial);
    if (entryid === WATCHDOG) return;
    const entry = entryOf(this.#model, entryid);
    if (!entry || !fits(entry, command)) {
      throw new ActorwireError('INVALID', `Entry ${entryid} cannot take that value.`);
    }
    entry.value = command;
    this.#world.publish(this.#model);
  }

  crash(): void {
    throw new Error('Crashed on purpose.');
  }
}

export function entryOf({ entries }: Model, id: number): Entry | undefined {
  return Object.values(entries).find((entry) => 'id' in entry && entry.id === id);
}

function fits(entry: Entry, value: Command['command']): boolean {
  if (entry.kind !== 'number') return typeof value === typeof entry.value;
  return typeof value === 'number' && value >= 0 && value <= entry.max;
}
