// What the inspector's server and its page agree on. Both are of one release, so it may change freely.
import * as z from 'zod/mini';
import { defineChannel } from '../channel/contract.js';
import { defineStream } from '../channel/stream.js';

/** A table shows this many rows. Its list has one more, if another page follows. */
export const PAGE_SIZE = 25;

const Page = z.object({ offset: z.int().check(z.minimum(0)) });
const Chart = z.array(z.number());
const Status = z.enum(['idle', 'loading', 'live', 'stale']);

const Overview = z.object({
  node: z.string(),
  sections: z.array(z.string()),
  figures: z.array(z.object({ label: z.string(), value: z.string(), isBad: z.boolean() })),
});

const Runs = z.object({
  runs: z.int(),
  time: z.number(),
  lastCause: z.string(),
  lastError: z.optional(z.string()),
});

/** `toClient` has the empty name. */
const StreamRow = z.object({
  name: z.string(),
  status: Status,
  watchers: z.int(),
  messages: Chart,
  bytes: Chart,
  query: z.optional(Runs),
});

/** One stream with one value of its params. */
const WatchedRow = z.object({
  params: z.string(),
  status: Status,
  trouble: z.optional(z.string()),
  watchers: z.int(),
  query: z.optional(Runs),
});

const RequestRow = z.object({
  name: z.string(),
  calls: Chart,
  latency: Chart,
  errors: Chart,
  slowest: z.number(),
  lastError: z.optional(z.string()),
});

const PeerRow = z.object({
  id: z.string(),
  transport: z.string(),
  isConnected: z.boolean(),
  lag: z.number(),
  watches: z.array(z.string()),
  moreWatches: z.int(),
});

const ErrorRow = z.object({
  id: z.int(),
  time: z.number(),
  count: z.int(),
  source: z.string(),
  code: z.string(),
  message: z.string(),
  peerId: z.optional(z.string()),
});

const ActorRow = z.object({
  id: z.int(),
  depth: z.int(),
  name: z.string(),
  state: z.string(),
  mailboxDepth: z.int(),
  messagesPerSecond: z.number(),
  restarts: z.int(),
});

/** The entities of one name. `saved` is their number, or why that is not known. */
const KindRow = z.object({
  name: z.string(),
  indexes: z.array(z.string()),
  running: z.int(),
  saved: z.union([z.int(), z.string()]),
});

const Address = z.object({ name: z.string(), id: z.string() });
const EntityRow = z.extend(Address, { preview: z.string() });

/** With no `index`, it finds all entities of the name. */
const Search = z.object({
  name: z.string(),
  index: z.optional(z.string()),
  value: z.optional(z.string()),
  after: z.optional(z.string()),
});

/** If there is a `problem` with reading the state, that is shown as it is stored. */
const EntityDetails = z.object({
  state: z.optional(z.string()),
  problem: z.optional(z.string()),
  owner: z.string(),
  alarm: z.optional(z.number()),
});

const MessageKey = z.object({ name: z.string(), messageId: z.string() });

/** A saved message or a timer. It is parked if it is not `due`. */
const MessageRow = z.extend(MessageKey, {
  id: z.string(),
  call: z.string(),
  from: z.optional(z.string()),
  timer: z.optional(z.string()),
  due: z.optional(z.number()),
  attempts: z.int(),
  error: z.optional(z.string()),
});

export const inspection = /* @__PURE__ */ defineChannel({
  streams: {
    overview: defineStream({ state: Overview }),
    streams: defineStream({ params: Page, list: StreamRow, key: ({ name }) => name }),
    watched: defineStream({
      params: z.extend(Page, { name: z.string() }),
      list: WatchedRow,
      key: ({ params }) => params,
    }),
    requests: defineStream({ params: Page, list: RequestRow, key: ({ name }) => name }),
    peers: defineStream({ params: Page, list: PeerRow, key: ({ id }) => id }),
    errors: defineStream({ params: Page, list: ErrorRow, key: ({ id }) => id }),
    actors: defineStream({
      params: z.extend(Page, { isFullestFirst: z.boolean() }),
      list: ActorRow,
      key: ({ id }) => id,
    }),
    kinds: defineStream({ list: KindRow, key: ({ name }) => name }),
    withId: defineStream({ params: z.string(), list: EntityRow, key: ({ name }) => name }),
    search: defineStream({ params: Search, list: EntityRow, key: ({ id }) => id }),
    details: defineStream({ params: Address, state: EntityDetails }),
    waiting: defineStream({
      params: z.extend(Page, Address.shape),
      list: MessageRow,
      key: ({ messageId }) => messageId,
    }),
    parked: defineStream({
      params: z.object({ after: z.optional(MessageKey) }),
      list: MessageRow,
      key: ({ messageId }) => messageId,
    }),
  },
  requests: {
    unpark: {
      input: z.extend(MessageKey, { how: z.enum(['retry', 'discard']) }),
      output: z.boolean(),
    },
  },
});

export type Overview = z.output<typeof Overview>;
export type Status = z.output<typeof Status>;
export type Runs = z.output<typeof Runs>;
export type StreamRow = z.output<typeof StreamRow>;
export type WatchedRow = z.output<typeof WatchedRow>;
export type RequestRow = z.output<typeof RequestRow>;
export type PeerRow = z.output<typeof PeerRow>;
export type ErrorRow = z.output<typeof ErrorRow>;
export type ActorRow = z.output<typeof ActorRow>;
export type KindRow = z.output<typeof KindRow>;
export type EntityRow = z.output<typeof EntityRow>;
export type Search = z.output<typeof Search>;
export type EntityDetails = z.output<typeof EntityDetails>;
export type MessageRow = z.output<typeof MessageRow>;

export function pageOf<Row>(rows: readonly Row[], offset: number): Row[] {
  return rows.slice(offset, offset + PAGE_SIZE + 1);
}
