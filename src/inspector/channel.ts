import { hostname } from 'node:os';
import { StatusWs } from '../server/status-ws.js';
import { ActorTable } from './actor-table.js';
import { inspection, pageOf, type Overview } from './contract.js';
import { EntityTables } from './entity-tables.js';
import type { Access } from './gate.js';
import type { Subjects } from './options.js';
import type { RecentErrors } from './recent-errors.js';
import { ServerTables } from './server-tables.js';
import { Traffic } from './traffic.js';

const MAX_PAGES = 32;
const STORE_PERIOD = 2000;
// Counting a large table costs its database more than reading one page of it.
const COUNT_PERIOD = 10_000;

/** Serves the page's channel. Each table is a query, so it is computed only while a page shows it. */
export function serveChannel(
  subjects: Subjects,
  errors: RecentErrors,
  access: Access,
): Promise<Pick<StatusWs, 'errors$' | 'handleUpgrade' | 'close'>> {
  const { server, system } = subjects;
  const traffic = new Traffic(server?.node.activity);
  const tables = server && new ServerTables(server, traffic);
  const actors = new ActorTable(system);
  const entities = new EntityTables(subjects.entities);
  const open = { allow: () => true, linger: 1000 };
  const eachSecond = { ...open, on: () => [traffic.ticks$] };
  const fromStore = { ...open, on: () => [entities.changes$], every: STORE_PERIOD };
  return StatusWs.listen(inspection, {
    ...access,
    noServer: true,
    maxConnections: MAX_PAGES,
    maxParked: MAX_PAGES,
    // A store that hangs must not take every turn from the tables that need none.
    maxQueryRuns: MAX_PAGES,
    streams: {
      // Every page watches this one, so the charts go on while another section is shown.
      overview: { ...eachSecond, query: () => overviewOf(subjects, errors) },
      streams: { ...eachSecond, query: ({ offset }) => tables?.streams(offset) ?? [] },
      watched: { ...eachSecond, query: ({ name, offset }) => tables?.watched(name, offset) ?? [] },
      requests: { ...eachSecond, query: ({ offset }) => tables?.requests(offset) ?? [] },
      peers: { ...eachSecond, query: ({ offset }) => tables?.peers(offset) ?? [] },
      errors: { ...eachSecond, query: ({ offset }) => pageOf(errors.rows, offset) },
      actors: {
        ...open,
        on: () => [actors.changes$],
        query: ({ offset, isFullestFirst }) => actors.page(offset, isFullestFirst),
      },
      kinds: { ...open, every: COUNT_PERIOD, query: () => entities.kinds() },
      withId: { ...fromStore, query: (id) => entities.withId(id) },
      search: { ...fromStore, query: (search) => entities.search(search) },
      details: { ...fromStore, query: ({ name, id }) => entities.details(name, id) },
      waiting: {
        ...fromStore,
        query: ({ name, id, offset }) => entities.waiting(name, id, offset),
      },
      parked: { ...fromStore, query: ({ after }) => entities.parked(after) },
    },
    requests: { unpark: ({ how, name, messageId }) => entities.unpark(how, name, messageId) },
  });
}

function overviewOf({ server, system, entities }: Subjects, errors: RecentErrors): Overview {
  const figures: Overview['figures'] = [];
  const add = (label: string, value: number | string, isBad = false): void =>
    void figures.push({ label, value: value.toLocaleString('en'), isBad });
  if (server) {
    const { connected, away, queues, backplane } = server.stats();
    if (server.node.isClosing) add('Server', 'closed', true);
    add('Connected', connected);
    add('Away', away);
    add('In flight', queues.requests);
    if (backplane) add('Backplane', backplane.isUp ? 'up' : 'down', !backplane.isUp);
  }
  add('Errors', errors.total, errors.total > 0);
  return {
    node: `${hostname()}, process ${process.pid}`,
    sections: [
      ...(server ? ['streams', 'requests', 'peers'] : []),
      'errors',
      ...(entities.length > 0 ? ['entities', 'parked'] : []),
      ...(system ? ['actors'] : []),
    ],
    figures,
  };
}
