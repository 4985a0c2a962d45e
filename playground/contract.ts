// What the server and the page agree on. Both import this file.
import { defineChannel } from 'actorwire';
import * as z from 'zod';

export const MAX_TEXT_LENGTH = 60;
/** The `entryid` of a command that changes nothing, but runs and is counted like any other. */
export const WATCHDOG = 0;
/** How fast a slowed page may read from each socket, in bytes per second. */
export const SLOW_RATE = 5000;
/** How long a crashed machine stays down: long enough to watch. */
export const RESTART_DELAY = 1500;

const id = z.int();
const unit = z.string();
const Text = z.string().max(MAX_TEXT_LENGTH);
const Sender = z.string().max(64);

const Entry = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('reading'), value: z.number(), unit }),
  z.object({ kind: z.literal('number'), id, value: z.number(), unit, max: z.number() }),
  z.object({ kind: z.literal('switch'), id, value: z.boolean() }),
  z.object({ kind: z.literal('text'), id, value: Text }),
]);

// #region dashboard
const Status = z.object({
  name: z.string(),
  revision: z.int(),
  time: z.number(),
  entries: z.record(z.string(), Entry),
});

const Command = z.object({
  sender: Sender,
  entryid: z.int(),
  command: z.union([z.number(), z.boolean(), Text]),
  serial: z.int().optional(),
});

export const statusChannel = defineChannel({
  toClient: Status,
  toServer: Command,
  key: (status) => status.name, // states: a slow client skips to the latest
});
// #endregion

/** Events: a client gets every pulse, or is told of the gap. `live` follows what was replayed. */
export const pulseChannel = defineChannel({
  toClient: z.discriminatedUnion('kind', [
    z.object({ kind: z.literal('pulse'), number: z.int() }),
    z.object({ kind: z.literal('live') }),
  ]),
  toServer: z.never(),
});

const ActorRow = z.object({
  id,
  depth: z.int(),
  name: z.string(),
  state: z.string(),
  mailboxDepth: z.int(),
  messagesPerSecond: z.number(),
  restarts: z.int(),
});

const Runs = z.object({ once: z.int(), twice: z.int() });
const Tab = z.object({ tab: Sender });

/** Causes the faults and watches the result, so it is never cut or slowed itself. */
export const backstageChannel = defineChannel({
  toClient: z.never(),
  toServer: z.never(),
  requests: {
    cut: { input: Tab, output: z.null() },
    slow: { input: Tab, output: z.null() },
    crash: { input: z.null(), output: z.null() },
    runs: { input: Tab, output: Runs },
    actors: { input: z.null(), output: z.array(ActorRow) },
  },
});

export type Entry = z.output<typeof Entry>;
export type Status = z.output<typeof Status>;
export type Command = z.output<typeof Command>;
export type ActorRow = z.output<typeof ActorRow>;
export type Runs = z.output<typeof Runs>;
