import { now } from '../core/env.js';
import { oneLine } from '../core/text.js';
import { audienceIdOf, type Recipients } from '../server/feed/entry.js';
import type { ServerParts } from '../server/server-parts.js';
import type { QueryRuns } from '../server/sources/producer.js';
import { pageOf, type PeerRow, type RequestRow } from './contract.js';
import type { Status, StreamRow, WatchedRow } from './contract.js';
import type { Sample, Traffic } from './traffic.js';

const MAX_WATCHES_SHOWN = 10;
const WORST_FIRST: readonly Status[] = ['stale', 'loading', 'live', 'idle'];
/** The name under which requests that the contract lacks are counted. */
const UNKNOWN_REQUEST = '_OTHER';

const TROUBLES: Record<NonNullable<QueryRuns['trouble']>, string> = {
  failing: 'Its query fails, and is run again with backoff.',
  blind: 'What its "on" gives has failed, so a change could be missed.',
  behind: 'A change waits for a run that has not ended.',
};

/** The tables of one node's streams, requests and peers. Each method gives one page. */
export class ServerTables {
  constructor(
    private readonly server: ServerParts,
    private readonly traffic: Traffic,
  ) {}

  streams(offset: number): StreamRow[] {
    const { connected, watchers, queries } = this.server.stats();
    const { contract, hasToClient } = this.server;
    const names = [...contract.streams.keys(), ...(hasToClient ? [''] : [])];
    const watched = this.#watched();
    return pageOf(names, offset).map((name) => {
      const samples = this.traffic.streams.samplesOf(name);
      const [worst] = watched.get(name) ?? [];
      return {
        name,
        status: worst?.status ?? 'idle',
        watchers: name === '' ? connected : (watchers[name] ?? 0),
        messages: chartOf(samples, ({ count, seconds }) => count / seconds),
        bytes: chartOf(samples, ({ sum, seconds }) => sum / seconds),
        query: Object.hasOwn(queries, name) ? queries[name] : undefined,
      };
    });
  }

  watched(name: string, offset: number): WatchedRow[] {
    return pageOf(this.#watched().get(name) ?? [], offset);
  }

  requests(offset: number): RequestRow[] {
    const { requests, lastErrors } = this.traffic;
    const names = new Set(this.server.contract.requests.keys());
    if (lastErrors.has(UNKNOWN_REQUEST)) names.add(UNKNOWN_REQUEST);
    return pageOf([...names], offset).map((name) => {
      const samples = requests.samplesOf(name);
      return {
        name,
        calls: chartOf(samples, ({ count, seconds }) => count / seconds),
        latency: chartOf(samples, ({ sum, count }) => (count > 0 ? sum / count : 0)),
        errors: chartOf(samples, ({ failures, seconds }) => failures / seconds),
        slowest: Math.max(0, ...samples.map(({ max }) => max)),
        lastError: lastErrors.get(name),
      };
    });
  }

  /** Those that are whole seconds behind come first. A finer order would shuffle the rows all the time. */
  peers(offset: number): PeerRow[] {
    const time = now();
    const peers = this.server.sessions.all
      .map((session) => ({ session, lag: (session.connection ?? session.feed).lag(time) }))
      .sort((a, b) => Math.floor(b.lag / 1000) - Math.floor(a.lag / 1000));
    return pageOf(peers, offset).map(({ session: { peer, places, transport }, lag }) => ({
      id: peer.id,
      transport: peer.protocol === 'plain' ? `${transport}, plain` : transport,
      isConnected: peer.isConnected,
      lag: Math.round(lag),
      watches: places.slice(0, MAX_WATCHES_SHOWN).map(describe),
      moreWatches: Math.max(places.length - MAX_WATCHES_SHOWN, 0),
    }));
  }

  /** For each stream, the params that are watched, those with the worst status first. */
  #watched(): Map<string, WatchedRow[]> {
    const rows = new Map<string, WatchedRow>();
    const byStream = new Map<string, WatchedRow[]>();
    for (const { connection, places } of this.server.sessions.all) {
      for (const place of connection ? ([{}, ...places] as Recipients[]) : []) {
        const id = audienceIdOf(place);
        let row = rows.get(id);
        if (!row) {
          const { stream = '' } = place;
          rows.set(id, (row = this.#rowOf(place)));
          if (!byStream.has(stream)) byStream.set(stream, []);
          byStream.get(stream)?.push(row);
        }
        row.watchers++;
      }
    }
    const rank = ({ status }: WatchedRow): number => WORST_FIRST.indexOf(status);
    for (const list of byStream.values()) list.sort((a, b) => rank(a) - rank(b));
    return byStream;
  }

  #rowOf(place: Recipients): WatchedRow {
    const { node, sources } = this.server;
    const params = paramsOf(place);
    const running = sources.find(place);
    if (!running) {
      const trouble = node.backplane.isUp ? undefined : 'The backplane is down.';
      return { params, watchers: 0, status: trouble ? 'stale' : 'live', trouble };
    }
    const { status } = running.stream;
    const query = running.producer.runs;
    const ofSource = status === 'stale' ? 'Its source is being started again.' : undefined;
    const trouble = query ? query.trouble && TROUBLES[query.trouble] : ofSource;
    return { params, watchers: 0, status, trouble, query };
  }
}

function chartOf(samples: readonly Sample[], figure: (sample: Sample) => number): number[] {
  return samples.map((sample) => Math.round(figure(sample) * 100) / 100);
}

/** Params and topics as JSON, or the empty text where there are none. */
function paramsOf({ stream, topic }: Recipients): string {
  if (stream === undefined) return JSON.stringify(topic) ?? '';
  return topic === undefined || topic === 'undefined' ? '' : topic;
}

function describe(place: Recipients): string {
  return oneLine(`${place.stream ?? 'topic'} ${paramsOf(place)}`.trimEnd());
}
