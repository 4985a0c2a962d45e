import { take, type Subscription } from 'rxjs';
import { PAGE_SIZE, type EntityRow, type KindRow, type MessageRow } from '../contract.js';
import { byId, h, setChildren, setText } from './dom.js';
import { follow, table, type Column } from './table.js';
import { bad, client, figure, hashOf, link, note, type View } from './view.js';

const addressOf = ({ name, id }: { name: string; id: string }): HTMLElement =>
  link('entities', { name, id }, `${name}/${id}`);

const dateOf = (time: number): HTMLElement =>
  h(
    'time',
    {},
    new Date(time).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'medium' }),
  );

const FOUND: Column<EntityRow>[] = [
  { title: 'Entity', cell: addressOf },
  { title: 'State', kind: 'wide', cell: ({ preview }) => h('code', {}, preview) },
];

export const entities: View = (scope, params) => {
  const [name, id] = [params.get('name'), params.get('id')];
  const form = searchForm(scope, params);
  if (name === null) return [form, id === null ? kinds(scope) : withId(scope, id)];
  const title = h('h3', {}, link('entities', {}, 'All entities'), ' / ');
  if (id === null) title.append(h('code', {}, name));
  else title.append(link('entities', { name }, name), ' / ', h('code', {}, id));
  return [form, title, ...(id === null ? [search(scope, name, params)] : details(scope, name, id))];
};

function searchForm(scope: Subscription, params: URLSearchParams): HTMLElement {
  const by = h('select', {}, h('option', {}, 'id'));
  const value = params.get('value') ?? params.get('id') ?? '';
  const input = h('input', { type: 'search', value, autocomplete: 'off', spellcheck: false });
  const form = h(
    'form',
    { role: 'search' },
    h('label', {}, h('span', {}, 'Find by'), by),
    h('label', {}, h('span', {}, 'Value'), input),
    h('button', {}, 'Find'),
  );
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    const { name, index } = by.selectedOptions[0]?.dataset ?? {};
    const { value } = input;
    const isById = name === undefined || index === undefined;
    location.hash = hashOf('entities', isById ? { id: value } : { name, index, value });
  });
  const addIndexes = ({ name, indexes }: KindRow): void => {
    for (const index of indexes) {
      const selected = name === params.get('name') && index === params.get('index');
      const option = h('option', { selected }, `${name}: ${index}`);
      Object.assign(option.dataset, { name, index });
      by.append(option);
    }
  };
  const kinds$ = client.stream('kinds').pipe(take(1));
  scope.add(kinds$.subscribe((rows) => rows.forEach(addIndexes)));
  return form;
}

function kinds(scope: Subscription): HTMLElement {
  return table<KindRow>(scope, {
    label: 'Entities by name',
    empty: 'The inspector was given no entities.',
    open: () => client.stream('kinds'),
    isWhole: true,
    key: ({ name }) => name,
    columns: [
      { title: 'Name', cell: ({ name }) => link('entities', { name }, name) },
      { title: 'Running here', kind: 'figure', cell: ({ running }) => figure(running) },
      {
        title: 'Saved',
        kind: 'figure',
        cell: ({ saved }) => (typeof saved === 'number' ? figure(saved) : bad(saved)),
      },
      { title: 'Indexes', kind: 'wide', cell: ({ indexes }) => indexes.join(', ') },
    ],
  });
}

function withId(scope: Subscription, id: string): HTMLElement {
  return table<EntityRow>(scope, {
    label: 'Entities with this id',
    empty: 'No entity has this id.',
    open: () => client.stream('withId', id),
    isWhole: true,
    key: ({ name }) => name,
    columns: FOUND,
    onRows([only, other]) {
      if (only && !other) location.replace(hashOf('entities', { name: only.name, id }));
    },
  });
}

function search(scope: Subscription, name: string, params: URLSearchParams): HTMLElement {
  const [index, value] = ['index', 'value'].map((key) => params.get(key) ?? undefined);
  return table<EntityRow>(scope, {
    label: 'Entities',
    empty: index === undefined ? 'None is saved.' : 'No entity has this value.',
    open: ({ after }) => client.stream('search', { name, index, value, after: after?.id }),
    key: ({ id }) => id,
    columns: FOUND,
  });
}

function details(scope: Subscription, name: string, id: string): Node[] {
  const problem = h('p', { className: 'problem', role: 'alert' });
  const facts = h('dl', { className: 'facts' });
  const box = h('div', { className: 'card' }, problem, facts);
  const fact = (title: string, ...content: (Node | string)[]): HTMLElement =>
    h('div', {}, h('dt', {}, title), h('dd', {}, ...content));
  const details$ = follow(() => client.stream('details', { name, id }), box, problem);
  scope.add(
    details$.subscribe(({ owner, alarm, state, problem }) =>
      setChildren(facts, [
        fact('Owner', owner),
        fact('Alarm', alarm === undefined ? 'None' : dateOf(alarm)),
        fact('State', bad(problem), state === undefined ? 'None is saved' : h('pre', {}, state)),
      ]),
    ),
  );
  const outcome = h('p', { role: 'status' });
  const waiting = table<MessageRow>(scope, {
    label: 'Timers and waiting messages',
    empty: 'It has no timer, and no message waits for it.',
    open: ({ offset }) => client.stream('waiting', { name, id, offset }),
    key: ({ messageId }) => messageId,
    columns: [
      { title: 'Message', cell: ({ call }) => call },
      { title: 'From', kind: 'wide', cell: ({ from, timer }) => from ?? `The timer ${timer}` },
      {
        title: 'Due',
        cell: ({ due }) => (due === undefined ? bad('parked') : due === 0 ? 'now' : dateOf(due)),
      },
      ...failureColumns(outcome),
    ],
  });
  return [box, h('h3', {}, 'Timers and waiting messages'), outcome, waiting];
}

export const parked: View = (scope) => {
  const outcome = h('p', { role: 'status' });
  return [
    note('These have used up their attempts. Later messages of the same sender wait behind each.'),
    outcome,
    table<MessageRow>(scope, {
      label: 'Parked messages',
      empty: 'No message is parked.',
      open: ({ after }) =>
        client.stream('parked', {
          after: after && { name: after.name, messageId: after.messageId },
        }),
      key: ({ messageId }) => messageId,
      columns: [
        { title: 'To', cell: addressOf },
        { title: 'Message', kind: 'wide', cell: ({ call }) => h('code', {}, call) },
        ...failureColumns(outcome),
      ],
    }),
  ];
};

function failureColumns(outcome: HTMLElement): Column<MessageRow>[] {
  return [
    { title: 'Attempts', kind: 'figure', cell: ({ attempts }) => figure(attempts) },
    { title: 'Last error', kind: 'wide', cell: ({ error }) => bad(error) },
    {
      title: 'Actions',
      kind: 'wide',
      cell: (row) => (row.due === undefined ? actions(row, outcome) : ''),
    },
  ];
}

/** A refusal is said beside the buttons. A success takes the row away, so it is said in `outcome`. */
function actions({ name, id, messageId, call }: MessageRow, outcome: HTMLElement): Node {
  const problem = h('p', { className: 'problem', role: 'alert' });
  const what = `${call} to ${name}/${id}`;

  async function unpark(how: 'retry' | 'discard', done: string): Promise<void> {
    if (client.state !== 'open') return setText(problem, 'The node does not answer.');
    if (how === 'discard' && !confirm(`Discard ${what}? It will never run.`)) return;
    setText(problem, '');
    try {
      const wasParked = await client.request('unpark', { how, name, messageId });
      setText(outcome, wasParked ? `${done} ${what}.` : `${what} is no longer parked.`);
    } catch (error) {
      setText(problem, (error as Error).message);
    }
  }

  return h(
    'div',
    { className: 'actions' },
    h('button', { onclick: () => unpark('retry', 'Retrying') }, 'Retry'),
    h('button', { onclick: () => unpark('discard', 'Discarded') }, 'Discard'),
    problem,
  );
}

/** Counts the parked messages beside the overview, so that they are seen from every section. */
export function showParkedCount(): void {
  const count = h('dd');
  const box = h('div', {}, h('dt', {}, 'Parked'), count);
  byId('overview').firstElementChild?.after(h('dl', {}, box));
  follow(() => client.stream('parked', {}), box).subscribe(({ length }) => {
    setText(count, length > PAGE_SIZE ? `over ${PAGE_SIZE}` : length);
    box.classList.toggle('bad', length > 0);
  });
}
