import type { Subscription } from 'rxjs';
import type { ActorRow, ErrorRow, PeerRow, RequestRow, Runs } from '../contract.js';
import type { Status, StreamRow, WatchedRow } from '../contract.js';
import { h, timeOf } from './dom.js';
import { sparkline } from './sparkline.js';
import { table, type Column } from './table.js';
import { bad, client, figure, link, note, state, type View } from './view.js';

const TONES = { idle: 'grey', loading: 'orange', live: 'green', stale: 'red' } as const;

const WATCHERS: Column<{ status: Status; watchers: number }>[] = [
  { title: 'Status', cell: ({ status }) => state(status, TONES[status]) },
  { title: 'Watchers', kind: 'figure', cell: ({ watchers }) => figure(watchers) },
];

const RUNS: Column<{ query?: Runs | undefined }>[] = [
  { title: 'Runs', kind: 'figure', cell: ({ query }) => (query ? figure(query.runs) : '') },
  {
    title: 'Mean, ms',
    kind: 'figure',
    cell: ({ query }) => (query?.runs ? figure(query.time / query.runs) : ''),
  },
  { title: 'Last cause', cell: ({ query }) => (query?.runs ? query.lastCause : '') },
  { title: 'Last error', kind: 'wide', cell: ({ query }) => bad(query?.lastError) },
];

export const streams: View = (scope, params) => {
  const name = params.get('name');
  if (name !== null) return watched(scope, name);
  return [
    note('Choose a stream to see each of its params. Rates count a message once, as whole JSON.'),
    table<StreamRow>(scope, {
      label: 'Streams',
      empty: 'The channel has no stream.',
      open: ({ offset }) => client.stream('streams', { offset }),
      key: ({ name }) => name,
      columns: [
        { title: 'Stream', cell: ({ name }) => link('streams', { name }, name || 'toClient') },
        ...WATCHERS,
        { title: 'Messages/s', cell: ({ messages }) => sparkline(messages, 'green') },
        { title: 'Bytes/s', cell: ({ bytes }) => sparkline(bytes, 'blue') },
        ...RUNS,
      ],
    }),
  ];
};

function watched(scope: Subscription, name: string): Node[] {
  return [
    h('h3', {}, link('streams', {}, 'All streams'), ' / ', h('code', {}, name || 'toClient')),
    table<WatchedRow>(scope, {
      label: 'Watched params',
      empty: 'No one watches it on this node.',
      open: ({ offset }) => client.stream('watched', { name, offset }),
      key: ({ params }) => params,
      columns: [
        { title: name ? 'Params' : 'Topic', cell: ({ params }) => params || '(none)' },
        ...WATCHERS,
        { title: 'Why', kind: 'wide', cell: ({ trouble }) => bad(trouble) },
        ...RUNS,
      ],
    }),
  ];
}

/** Over all calls of the chart, so that the figure stays while no call comes. */
function meanLatency({ calls, latency }: RequestRow): number | undefined {
  const total = calls.reduce((sum, rate) => sum + rate, 0);
  const time = calls.reduce((sum, rate, index) => sum + rate * (latency[index] ?? 0), 0);
  return total > 0 ? time / total : undefined;
}

export const requests: View = (scope) => [
  note('The last minute, from when a page was opened. A call counts when its answer has ended.'),
  table<RequestRow>(scope, {
    label: 'Requests',
    empty: 'The channel has no request.',
    open: ({ offset }) => client.stream('requests', { offset }),
    key: ({ name }) => name,
    columns: [
      { title: 'Request', cell: ({ name }) => name },
      { title: 'Calls/s', cell: ({ calls }) => sparkline(calls, 'green') },
      { title: 'Latency, ms', cell: (row) => sparkline(row.latency, 'blue', meanLatency(row)) },
      { title: 'Slowest, ms', kind: 'figure', cell: ({ slowest }) => figure(slowest) },
      { title: 'Errors/s', cell: ({ errors }) => sparkline(errors, 'red') },
      { title: 'Last error', kind: 'wide', cell: ({ lastError }) => bad(lastError) },
    ],
  }),
];

export const peers: View = (scope) => [
  note(
    'Lag is the age of the oldest message that a peer has not confirmed. The slowest come first.',
  ),
  table<PeerRow>(scope, {
    label: 'Peers',
    empty: 'No peer is connected.',
    open: ({ offset }) => client.stream('peers', { offset }),
    key: ({ id }) => id,
    columns: [
      { title: 'Peer', cell: ({ id }) => id },
      {
        title: 'State',
        cell: ({ isConnected }) =>
          isConnected ? state('connected', 'green') : state('away', 'orange'),
      },
      { title: 'Transport', cell: ({ transport }) => transport },
      { title: 'Lag, ms', kind: 'figure', cell: ({ lag }) => figure(lag) },
      {
        title: 'Watches',
        kind: 'wide',
        cell: ({ watches, moreWatches }) => [
          ...watches.map((watch) => h('code', { className: 'line' }, watch)),
          moreWatches > 0 ? `and ${figure(moreWatches)} more` : '',
        ],
      },
    ],
  }),
];

export const errors: View = (scope) => [
  note('The last 200 that differ, since the inspector started. The newest come first.'),
  table<ErrorRow>(scope, {
    label: 'Errors',
    empty: 'No error so far.',
    open: ({ offset }) => client.stream('errors', { offset }),
    key: ({ id }) => id,
    columns: [
      { title: 'Code', cell: ({ code }) => code },
      { title: 'Last seen', cell: ({ time }) => timeOf(time) },
      { title: 'Times', kind: 'figure', cell: ({ count }) => figure(count) },
      { title: 'From', cell: ({ source }) => source },
      {
        title: 'Message',
        kind: 'wide',
        cell: ({ message, peerId }) => [message, peerId ? note(`Peer ${peerId}`) : ''],
      },
    ],
  }),
];

export const actors: View = (scope, params) => {
  const isFullestFirst = params.has('fullest');
  const other = isFullestFirst
    ? link('actors', {}, 'Show them as a tree')
    : link('actors', { fullest: '' }, 'Show the fullest mailboxes first');
  return [
    h('p', { className: 'note' }, 'Entities are here while they run. ', other, '.'),
    table<ActorRow>(scope, {
      label: 'Actors',
      empty: 'No actor is running.',
      open: ({ offset }) => client.stream('actors', { offset, isFullestFirst }),
      key: ({ id }) => id,
      columns: [
        {
          title: 'Actor',
          cell: ({ name, depth }) => [...Array.from({ length: depth }, () => h('i')), name],
        },
        {
          title: 'State',
          cell: (row) => state(row.state, row.state === 'running' ? 'green' : 'orange'),
        },
        { title: 'Mailbox', kind: 'figure', cell: ({ mailboxDepth }) => figure(mailboxDepth) },
        { title: 'Messages/s', kind: 'figure', cell: (row) => figure(row.messagesPerSecond) },
        { title: 'Restarts', kind: 'figure', cell: ({ restarts }) => figure(restarts) },
      ],
    }),
  ];
};
