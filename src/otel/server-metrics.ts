import { metrics } from '@opentelemetry/api';
import type * as otel from '@opentelemetry/api';
import { Subscription } from 'rxjs';
import { checkOption } from '../core/options.js';
// eslint-disable-next-line no-restricted-imports -- Only a type is imported, so a page gets no server code.
import type { QueryStats, ServerStats } from '../server/stats.js';

/** How to report a server's stats. */
export interface ObserveServerOptions {
  /** @default the global provider, which must be registered by now */
  readonly meterProvider?: otel.MeterProvider | undefined;
  /** Added to every figure, to tell apart the servers of one process. */
  readonly attributes?: otel.Attributes | undefined;
}

/** One figure, with the attributes that tell it from the others of its metric. */
type Point = readonly [value: number, attributes?: otel.Attributes];

interface Metric {
  readonly type: 'Counter' | 'UpDownCounter' | 'Gauge';
  readonly unit: string;
  readonly description: string;
  read(stats: ServerStats): readonly Point[];
}

const QUANTILES = [0.5, 0.99, 1];

/** Each name follows `actorwire.server.`. */
const METRICS: Record<string, Metric> = {
  peers: {
    type: 'UpDownCounter',
    unit: '{peer}',
    description: 'Peers that are connected, or away and able to resume.',
    read: ({ connected, away }) => pointsBy('state', { connected, away }),
  },
  lag: {
    type: 'Gauge',
    unit: 's',
    description: 'How far peers are behind.',
    read: (stats) => [...lags(stats, 'connected'), ...lags(stats, 'away')],
  },
  skipped: {
    type: 'Counter',
    unit: '{message}',
    description: 'States that a newer one replaced before they were sent.',
    read: ({ skipped }) => [[skipped]],
  },
  replayed: {
    type: 'Counter',
    unit: '{message}',
    description: 'Messages sent from the replay log or from history.',
    read: ({ replayed }) => [[replayed]],
  },
  gaps: {
    type: 'Counter',
    unit: '{gap}',
    description: 'Gaps that clients were told of.',
    read: ({ gaps }) => [[gaps]],
  },
  'queue.length': {
    type: 'UpDownCounter',
    unit: '{item}',
    description: 'What the node holds, by count.',
    read: ({ queues }) => pointsBy('queue', queues, (name) => !name.endsWith('Bytes')),
  },
  'queue.size': {
    type: 'UpDownCounter',
    unit: 'By',
    description: 'What the node holds, by size.',
    read: ({ queues }) => pointsBy('queue', queues, (name) => name.endsWith('Bytes')),
  },
  refusals: {
    type: 'Counter',
    unit: '{refusal}',
    description: 'What the server has refused.',
    read: ({ refusals }) => pointsBy('cause', refusals),
  },
  watchers: {
    type: 'UpDownCounter',
    unit: '{watcher}',
    description: 'Connected peers that watch a stream.',
    read: ({ watchers }) => pointsBy('stream', watchers),
  },
  'query.runs': {
    type: 'Counter',
    unit: '{run}',
    description: 'Runs of queries, counting those that failed.',
    read: (stats) => ofQueries(stats, ({ runs }) => runs),
  },
  'query.failures': {
    type: 'Counter',
    unit: '{run}',
    description: 'Runs of queries that failed.',
    read: (stats) => ofQueries(stats, ({ failures }) => failures),
  },
  'query.time': {
    type: 'Counter',
    unit: 's',
    description: 'The time that runs of queries have taken together.',
    read: (stats) => ofQueries(stats, ({ time }) => time / 1000),
  },
  'backplane.up': {
    type: 'Gauge',
    unit: '1',
    description: '1 while the backplane works, and 0 while it does not.',
    read: ({ backplane }) =>
      backplane ? pointsBy('backplane', { [backplane.kind]: Number(backplane.isUp) }) : [],
  },
  'backplane.queued': {
    type: 'UpDownCounter',
    unit: '{message}',
    description: 'Published messages that have not come back from the backplane.',
    read: ({ backplane }) =>
      backplane ? pointsBy('backplane', { [backplane.kind]: backplane.queued }) : [],
  },
};

/** Reports the figures of `server.stats()` each time that metrics are collected, until unsubscribed. */
export function observeServer(
  // Naming `ServerStats` here would make a page's compiler load Node's types.
  server: { stats(): object },
  { meterProvider = metrics.getMeterProvider(), attributes }: ObserveServerOptions = {},
): Subscription {
  checkOption('server', server, typeof server?.stats === 'function', 'a StatusWs that listens');
  const meter = meterProvider.getMeter('actorwire');
  const readers = new Map<otel.Observable, Metric['read']>();
  for (const [name, { type, read, ...options }] of Object.entries(METRICS)) {
    readers.set(meter[`createObservable${type}`](`actorwire.server.${name}`, options), read);
  }
  const collect = (result: otel.BatchObservableResult): void => {
    const stats = server.stats() as ServerStats;
    for (const [instrument, read] of readers) {
      for (const [value, own] of read(stats))
        result.observe(instrument, value, { ...attributes, ...own });
    }
  };
  const instruments = [...readers.keys()];
  meter.addBatchObservableCallback(collect, instruments);
  return new Subscription(() => meter.removeBatchObservableCallback(collect, instruments));
}

/** A point for each figure, whose name becomes the value of the attribute `actorwire.<label>`. */
function pointsBy(
  label: string,
  figures: Readonly<Record<string, number>>,
  isWanted: (name: string) => boolean = () => true,
): Point[] {
  return Object.entries(figures)
    .filter(([name]) => isWanted(name))
    .map(([name, value]) => [value, { [`actorwire.${label}`]: name }]);
}

function ofQueries({ queries }: ServerStats, read: (stats: QueryStats) => number): Point[] {
  return Object.entries(queries).map(([name, stats]) => [
    read(stats),
    { 'actorwire.stream': name },
  ]);
}

/** A peer's id must not become a label, so the peers' lags are summed up as quantiles. */
function lags({ peers }: ServerStats, state: 'connected' | 'away'): Point[] {
  const sorted = peers
    .filter(({ isConnected }) => isConnected === (state === 'connected'))
    .map(({ lag }) => lag / 1000)
    .sort((a, b) => a - b);
  return QUANTILES.map((quantile) => [
    sorted[Math.ceil(quantile * sorted.length) - 1] ?? 0,
    { 'actorwire.state': state, 'actorwire.quantile': quantile },
  ]);
}
