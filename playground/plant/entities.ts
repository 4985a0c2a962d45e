import { Entity } from 'actorwire/entities';
import type { SavedSettings, Settings } from './contract.js';

const DAY = 24 * 60 * 60 * 1000;

// #region dashboard
/** One machine's settings. A change is saved before it is answered. */
export class Machine extends Entity<Machine, SavedSettings> {
  /** @param crashed - Holds the id of each machine from its crash until its restart. */
  constructor(private readonly crashed: Set<string>) {
    super();
  }

  protected override started(): void {
    this.crashed.delete(this.id);
  }

  adjust(changes: Partial<Settings>): { revision: number } {
    const revision = this.state.revision + 1;
    this.setState({ ...this.state, ...changes, revision });
    return { revision };
  }

  crash(): void {
    this.crashed.add(this.id);
    throw new Error('Crashed on purpose.');
  }
}
// #endregion

// #region faults
/** Counts the commands of one tab. A command that ran twice would leave the total too high. */
export class Counter extends Entity<Counter, number> {
  add(): number {
    this.setState(this.state + 1);
    this.setAlarm(Date.now() + DAY);
    return this.state;
  }

  /** A tab that has been silent for a day leaves nothing in the database. */
  protected override alarm(): void {
    this.deleteState();
  }
}
// #endregion
