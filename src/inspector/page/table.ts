import { BehaviorSubject, defer, ignoreElements, merge, retry, switchMap, tap } from 'rxjs';
import type { Observable, Subscription } from 'rxjs';
import type { StateStream } from '../../client/index.js';
import { PAGE_SIZE } from '../contract.js';
import { h, setChildren, setText } from './dom.js';

const RETRY_DELAY = 2000;

export interface Column<Row> {
  readonly title: string;
  /** A `wide` cell takes a whole line on a phone. */
  readonly kind?: 'figure' | 'wide';
  readonly cell: (row: Row) => Node | string | (Node | string)[];
}

/** Where a page begins: how many rows are before it, and the last of those. */
export interface Page<Row> {
  readonly offset: number;
  readonly after?: Row;
}

export interface TableOptions<Row> {
  readonly label: string;
  /** What is said where there is no row. */
  readonly empty: string;
  readonly columns: readonly Column<Row>[];
  readonly key: (row: Row) => string | number;
  readonly open: (page: Page<Row>) => StateStream<readonly Row[]>;
  /** The list is short, and comes in one page. */
  readonly isWhole?: boolean;
  readonly onRows?: (rows: readonly Row[]) => void;
}

/**
 * A stream's values, with its status noted on `box`. A refusal is said in `problem`, and asked again.
 * @param open - Throws if what a user typed does not fit the params.
 */
export function follow<T>(
  open: () => StateStream<T>,
  box: HTMLElement,
  problem: HTMLElement = h('p'),
): Observable<T> {
  const status$ = defer(() => open().status$).pipe(
    tap((status) => (box.dataset.status = status)),
    ignoreElements(),
  );
  return merge(defer(open), status$).pipe(
    tap({
      next: () => setText(problem, ''),
      error({ message }: Error) {
        box.dataset.status = 'failed';
        setText(problem, message);
      },
    }),
    retry({ delay: RETRY_DELAY }),
  );
}

/** A live table, one page at a time. */
export function table<Row>(scope: Subscription, options: TableOptions<Row>): HTMLElement {
  const { label, empty, columns, open, isWhole, onRows } = options;
  // A phone shows rows as blocks, and a browser may then forget the roles that it is not given.
  const titles = columns.map(({ title, kind = '' }) =>
    h('th', { scope: 'col', className: kind }, title),
  );
  const body = h('tbody');
  const head = h('thead', {}, h('tr', { role: 'row' }, ...titles));
  const grid = h('table', { role: 'table', ariaLabel: label, hidden: true }, head, body);
  const problem = h('p', { className: 'problem', role: 'alert' });
  const summary = h('span', { className: 'note' }, 'Loading');
  const previous = h('button', { hidden: true }, 'Previous');
  const next = h('button', { hidden: true }, 'Next');
  const box = h(
    'div',
    { className: 'card' },
    problem,
    grid,
    h('footer', {}, summary, previous, next),
  );

  const pages$ = new BehaviorSubject<readonly Page<Row>[]>([{ offset: 0 }]);
  let following: Page<Row> | undefined;
  previous.addEventListener('click', () => {
    if (pages$.value.length > 1) pages$.next(pages$.value.slice(0, -1));
  });
  next.addEventListener('click', () => following && pages$.next([...pages$.value, following]));

  const drawRows = rowsDrawer(body, options);
  function draw(list: readonly Row[], offset: number): void {
    const rows = isWhole ? list : list.slice(0, PAGE_SIZE);
    const end = offset + rows.length;
    following = list.length > rows.length ? { offset: end, after: rows.at(-1) } : undefined;
    drawRows(rows);
    onRows?.(rows);
    grid.hidden = rows.length === 0;
    previous.hidden = next.hidden = offset === 0 && !following;
    // `disabled` would take the keyboard's focus away.
    previous.ariaDisabled = offset === 0 ? 'true' : null;
    next.ariaDisabled = following ? null : 'true';
    const none = offset === 0 ? empty : 'No more rows.';
    setText(summary, grid.hidden ? none : next.hidden ? '' : `Rows ${offset + 1} to ${end}`);
  }

  const shown$ = pages$.pipe(
    switchMap((pages) => {
      const page = pages.at(-1) as Page<Row>;
      following = undefined;
      return follow(() => open(page), box, problem).pipe(tap((list) => draw(list, page.offset)));
    }),
  );
  scope.add(shown$.subscribe());
  return box;
}

/** A row keeps its element while it is shown, and a cell while the row's data is the same. */
function rowsDrawer<Row>(
  body: HTMLElement,
  { columns, key }: TableOptions<Row>,
): (rows: readonly Row[]) => void {
  let elements = new Map<string | number, HTMLElement>();
  const drawn = new WeakMap<HTMLElement, Row>();
  return (rows) => {
    const before = elements;
    elements = new Map(
      rows.map((row) => [key(row), before.get(key(row)) ?? h('tr', { role: 'row' })]),
    );
    const focused = body.contains(document.activeElement) ? document.activeElement : undefined;
    for (const [id, element] of before) if (!elements.has(id)) element.remove();
    rows.forEach((row, index) => {
      const element = elements.get(key(row)) as HTMLElement;
      const cells = (): Node[] => columns.map((column, place) => cellOf(row, column, place === 0));
      if (drawn.get(element) !== row) setChildren(element, cells());
      drawn.set(element, row);
      if (body.children[index] !== element)
        body.insertBefore(element, body.children[index] ?? null);
    });
    if (!(focused instanceof HTMLElement) || focused === document.activeElement) return;
    const heir = focused.isConnected ? focused : document.getElementById('title');
    heir?.focus({ preventScroll: true });
  };
}

function cellOf<Row>(row: Row, { title, kind, cell }: Column<Row>, isFirst: boolean): Node {
  const className = kind ?? '';
  const content = [cell(row)].flat();
  const element = isFirst
    ? h('th', { scope: 'row', role: 'rowheader', className }, ...content)
    : h('td', { role: 'cell', className }, ...content);
  element.dataset.title = title;
  return element;
}
