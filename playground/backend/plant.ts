import { Actor, ActorwireError, type Addr, type SupervisionOptions } from 'actorwire';
import { RESTART_DELAY, WATCHDOG, type Command } from '../contract.js';
import { entryOf, Machine, type Surroundings } from './machine.js';
import { createModels, type Model } from './models.js';

// #region faults
const supervision: SupervisionOptions = {
  // A bad command is refused. Any other error gets a fresh actor, with the same mailbox.
  strategy: (error) => (error instanceof ActorwireError ? 'resume' : 'restart'),
  backoff: { initial: RESTART_DELAY, max: RESTART_DELAY, random: () => 1 },
  maxRestarts: Infinity,
};
// #endregion

/** Supervises the machines, and hands each command to the one that owns its entry. */
export class Plant extends Actor<Plant> {
  readonly #world: Surroundings;
  readonly #machines: { model: Model; addr: Addr<Machine> }[] = [];

  constructor(world: Surroundings) {
    super();
    this.#world = world;
  }

  protected override started(): void {
    for (const model of createModels()) {
      const options = { name: model.name, supervision };
      const addr = this.ctx.spawnChild(() => new Machine(model, this.#world), options);
      this.#machines.push({ model, addr });
    }
  }

  route(command: Command): void {
    const { entryid } = command;
    const owner = this.#machines.find(({ model }) =>
      entryid === WATCHDOG ? model.name === 'boiler' : entryOf(model, entryid),
    );
    if (!owner) throw new ActorwireError('INVALID', `There is no entry ${entryid}.`);
    owner.addr.trySend('run', command);
  }

  crash(name: string): null {
    this.#machines.find(({ model }) => model.name === name)?.addr.trySend('crash');
    return null;
  }
}
