// What the plant's server and its page agree on. Both import this file.
import { defineChannel, defineStream } from 'actorwire';
import * as z from 'zod';

const MAX_NOTE_LENGTH = 60;
/** The time between two statuses of a machine, in milliseconds. */
export const STATUS_PERIOD = 100;
/** The time between two points of a chart. */
export const READING_PERIOD = 200;
/** How far back a chart goes. */
export const HISTORY = 15_000;
/** How many alarms of each machine are kept. */
export const ALARMS_KEPT = 10;

export const MachineId = z.enum(['boiler', 'pump', 'turbine']);

/** What an operator can change. The page shows these messages beside its controls. */
export const Settings = z.object({
  level: z.number().min(0, 'The lower limit is 0.'),
  isOn: z.boolean(),
  note: z.string().max(MAX_NOTE_LENGTH, `The limit is ${MAX_NOTE_LENGTH} characters.`),
});

/** `revision` counts the changes, so it would show one that ran twice. */
export const SavedSettings = Settings.extend({ revision: z.int().default(0) });

export const Reading = z.object({ time: z.int(), value: z.number() });

/** A whole machine. The fields that stay the same cross the wire only once. */
const Status = Reading.extend({
  id: MachineId,
  isOverLimit: z.boolean(),
  isCrashed: z.boolean(),
  gauge: z.object({ label: z.string(), unit: z.string(), limit: z.number() }),
  slider: z.object({ label: z.string(), unit: z.string(), max: z.number() }),
  switchLabel: z.string(),
});

export const Alarm = z.object({
  id: MachineId,
  time: z.int(),
  isOverLimit: z.boolean(),
  text: z.string(),
});

// #region dashboard
export const plant = defineChannel({
  streams: {
    // States: a slow client skips to the latest.
    statuses: defineStream({ state: Status, key: (status) => status.id }),
    settings: defineStream({ params: MachineId, state: SavedSettings }),
    // Events: a client gets each one or is told of a gap, and a newcomer gets the history.
    readings: defineStream({
      params: MachineId,
      event: Reading,
      history: { maxMessages: HISTORY / READING_PERIOD },
    }),
    alarms: defineStream({
      event: Alarm,
      history: { maxMessages: ALARMS_KEPT * MachineId.options.length },
    }),
  },
  requests: {
    // The client sends an idempotent request again if the server dies before it answers.
    adjust: {
      input: z.object({ id: MachineId, changes: Settings.partial() }),
      output: z.object({ revision: z.int() }),
      errors: { TOO_HIGH: z.object({ max: z.number() }) },
      idempotent: true,
    },
    count: { input: z.object({ tab: z.string().max(64) }), output: z.int(), idempotent: true },
  },
});
// #endregion

export type MachineId = z.output<typeof MachineId>;
export type Settings = z.output<typeof Settings>;
export type SavedSettings = z.output<typeof SavedSettings>;
export type Reading = z.output<typeof Reading>;
export type Status = z.output<typeof Status>;
export type Alarm = z.output<typeof Alarm>;
