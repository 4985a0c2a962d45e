// The channel behind the fault buttons. It has a link of its own, which no fault touches.
import { defineChannel, defineStream, type ActorSnapshot } from 'actorwire';
import * as z from 'zod';

/** How fast a slowed page may read from the plant, in bytes per second. */
export const SLOW_RATE = 2000;

export const SERVER_DOWN = 'The server is down. It will be back in a moment.';

const ActorRow = z.object({
  depth: z.int(),
  name: z.string(),
  state: z.string(),
  mailboxDepth: z.int(),
  messagesPerSecond: z.number(),
  restarts: z.int(),
});

/** The process of the plant and the desk. It has no `pid` while it is down. */
const ProcessState = z.object({
  pid: z.int().optional(),
  inspectorUrl: z.string().optional(),
  actors: z.array(ActorRow),
});
const ClerkState = z.object({ pid: z.int().optional(), isWorking: z.boolean() });
const Tab = z.object({ tab: z.string().max(64) });

export const backstage = defineChannel({
  streams: {
    process: defineStream({ state: ProcessState }),
    clerk: defineStream({ state: ClerkState }),
  },
  requests: {
    cut: { input: Tab, output: z.null() },
    slow: { input: Tab, output: z.null() },
    kill: { input: Tab.partial(), output: z.void() },
    crash: { input: z.void(), output: z.void() },
    setClerk: { input: z.boolean(), output: z.void() },
  },
});

export type ActorRow = z.output<typeof ActorRow>;
export type ClerkState = z.output<typeof ClerkState>;
export type ProcessState = z.output<typeof ProcessState>;

/** A tree of actors as the rows of a table, each parent before its children. */
export function toRows(actors: readonly ActorSnapshot[], depth = 0): ActorRow[] {
  return actors.flatMap(({ children, ...actor }) => [
    { ...actor, depth },
    ...toRows(children, depth + 1),
  ]);
}
