// What the inspector's server and its page agree on. Both are of one release, so it may change freely.
import * as z from 'zod/mini';
import { defineChannel } from '../channel/contract.js';
import { defineStream } from '../channel/stream.js';

/** A table shows this many rows. Its list has one more, if another page follows. */
export const PAGE_SIZE = 25;

/** Charts have one point for each of this many seconds. */
export const CHART_SECONDS = 60;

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

export function pageOf<Row>(rows: readonly Row[], offset: number): Row[] {
  return rows.slice(offset, offset + PAGE_SIZE + 1);
}
