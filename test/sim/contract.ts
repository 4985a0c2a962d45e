import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';

/** Every message is this. Its `id` is the world's count when it was made, so a later one has a higher id. */
export const Message = z.object({
  id: z.int(),
  key: z.string(),
  tags: z.array(z.int()),
  note: z.object({ text: z.string(), level: z.int().optional() }).optional(),
});
export type Message = z.infer<typeof Message>;

/** Whether two messages are equal. It is many times quicker than a comparison of any two values. */
export function isSameMessage(a: Message | undefined, b: Message | undefined): boolean {
  if (!a || !b) return a === b;
  const isSameNote = a.note?.text === b.note?.text && a.note?.level === b.note?.level;
  return a.id === b.id && a.key === b.key && isSameNote && a.tags.join() === b.tags.join();
}

/** An entity's state: the ids of the changes that it has taken, and the reminder that it waits for. */
export const Ledger = z.object({
  entries: z.array(z.int()),
  reminder: z.object({ id: z.int(), time: z.int() }).optional(),
});
export type Ledger = z.infer<typeof Ledger>;

export const Job = z.object({
  id: z.int(),
  kind: z.enum(['value', 'refuse', 'throw', 'hang', 'iterable', 'observable']),
  delay: z.int(),
  count: z.int(),
  size: z.int(),
});
export type Job = z.infer<typeof Job>;

export const HISTORY = 12;

const params = z.string();
const key = (message: Message): string => message.key;
const Entry = z.object({ ledger: z.string(), id: z.int() });

const parts = {
  toClient: Message,
  toServer: Message,
  streams: {
    events: defineStream({ params, event: Message }),
    history: defineStream({ params, event: Message, history: { maxMessages: HISTORY } }),
    states: defineStream({ params, state: Message, key }),
    state: defineStream({ params, state: Message }),
    ticks: defineStream({ params, event: Message }),
    rows: defineStream({ params, state: Message, key }),
    board: defineStream({ params, list: Message, key }),
    page: defineStream({ params, list: Message, key }),
    found: defineStream({ params, state: Message, key }),
    first: defineStream({ params, state: Message }),
    ledger: defineStream({ params, state: Ledger }),
  },
  requests: {
    job: {
      input: Job,
      output: z.object({ id: z.int(), index: z.int(), text: z.string() }),
      errors: { REFUSED: z.int() },
    },
    write: { input: z.string(), output: z.int() },
    enter: { input: Entry, output: z.int(), idempotent: true },
  },
} as const;

/** The channel whose `toClient` and topics carry events, and the one in which they carry states. */
export const channel = defineChannel(parts);
export const keyedChannel = defineChannel({ ...parts, key });

/** The streams that a source or a query fills. */
export const SOURCED = ['ticks', 'rows', 'page', 'found', 'first', 'ledger'];

export type Streams = typeof parts.streams;
export type Requests = typeof parts.requests;

export interface Identity {
  readonly user: string;
  readonly tab: string;
}
