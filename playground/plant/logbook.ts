import { Entity } from 'actorwire/entities';
import * as z from 'zod';
import { Alarm, ALARMS_KEPT, HISTORY, MachineId, Reading } from './contract.js';
import { MODELS } from './sensors.js';

/** An alarm ends only below this share of the limit, so that noise does not raise it over and over. */
const ALL_CLEAR = 0.95;

/** The recent past of one machine, oldest first. */
export const Log = z.object({ readings: z.array(Reading), alarms: z.array(Alarm) });
export type Log = z.output<typeof Log>;

export function isOverLimit({ alarms }: Log): boolean {
  return alarms.at(-1)?.isOverLimit ?? false;
}

// #region dashboard
/** Saves a machine's readings and raises its alarms, so that a restart changes neither. */
export class Logbook extends Entity<Logbook, Log> {
  record(reading: Reading): void {
    const { readings, alarms } = this.state;
    this.setState({
      readings: [...readings.filter(({ time }) => time > reading.time - HISTORY), reading],
      alarms: [...alarms, ...this.#alarmsFor(reading)].slice(-ALARMS_KEPT),
    });
  }

  #alarmsFor({ time, value }: Reading): Alarm[] {
    const id = MachineId.parse(this.id);
    const { label, unit, limit } = MODELS[id].description.gauge;
    const wasOver = isOverLimit(this.state);
    const isOver = value > (wasOver ? limit * ALL_CLEAR : limit);
    const text = `${label} is ${isOver ? `over ${limit} ${unit}` : 'normal'}`;
    return isOver === wasOver ? [] : [{ id, time, isOverLimit: isOver, text }];
  }
}
// #endregion
