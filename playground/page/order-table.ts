import { BehaviorSubject, combineLatest, map, switchMap, tap } from 'rxjs';
import { Page, PAGE_SIZE, type Order } from '../desk/contract.js';
import { Buttons } from './buttons.js';
import { byId, h, inputById, setText } from './dom.js';
import type { Link } from './link.js';
import { unsaved } from './unsaved.js';

/** The live table of orders, with its filter, its order and its pages. */
export function showOrderTable({ orderDesk }: Link): void {
  const form = byId('order-filter') as HTMLFormElement;
  const page$ = new BehaviorSubject<Page>({ search: '', status: 'all', sort: 'newest', offset: 0 });
  const turnTo = (offset: number): void => page$.next({ ...page$.value, offset });

  form.addEventListener('submit', (event) => event.preventDefault());
  form.addEventListener('input', () => {
    const { data, error } = Page.safeParse({
      ...Object.fromEntries(new FormData(form)),
      offset: 0,
    });
    setText(byId('search-problem'), error ? `Search: ${error.issues[0]?.message}` : '');
    inputById('search').ariaInvalid = error ? 'true' : null;
    if (data) page$.next(data);
  });

  const drawRows = rowsDrawer(byId('order-rows'), (id) => orderDesk.request('ship', id));
  const last$ = new BehaviorSubject('');
  // #region desk
  // The server runs both queries again after each write, and sends only what differs.
  page$
    .pipe(
      switchMap((page) => {
        const orders = orderDesk.stream('orders', page);
        const counts = orderDesk.stream('counts', page.search);
        return combineLatest({ rows: orders, counts, status: orders.status$ }).pipe(
          tap(({ rows, counts, status }) => draw(page, rows, counts, status)),
        );
      }),
    )
    .subscribe({ error: ({ message }) => setText(byId('page-problem'), message) });
  // #endregion

  function draw(
    { status: filter, offset }: Page,
    rows: readonly Order[],
    counts: Record<Page['status'], number>,
    status: string,
  ): void {
    const total = counts[filter];
    // The page that was shown may have lost all its rows.
    if (offset > 0 && offset >= total) return turnTo(offset - PAGE_SIZE);
    drawRows(rows);
    for (const [name, count] of Object.entries(counts)) setText(byId(`count-${name}`), count);
    const range = `${offset + 1} to ${offset + rows.length} of ${total}`;
    setText(byId('order-range'), rows.length > 0 ? range : 'No order matches.');
    last$.next(offset + PAGE_SIZE < total ? '' : 'This is the last page.');
    byId('order-table').classList.toggle('stale', status !== 'live');
    byId('orders-stale').hidden = status === 'live';
  }

  const buttons = new Buttons(byId('page-problem'));
  const first$ = page$.pipe(map(({ offset }) => (offset > 0 ? '' : 'This is the first page.')));
  buttons.presses(byId('previous'), first$).subscribe(() => turnTo(page$.value.offset - PAGE_SIZE));
  buttons.presses(byId('next'), last$).subscribe(() => turnTo(page$.value.offset + PAGE_SIZE));
}

type Ship = (id: number) => PromiseLike<unknown>;

/** A row keeps its element while it is shown, and with it the focus and any refusal. */
function rowsDrawer(body: HTMLElement, ship: Ship): (orders: readonly Order[]) => void {
  let rows = new Map<number, ReturnType<typeof createRow>>();
  return (orders) => {
    const before = rows;
    const hadFocus = body.contains(document.activeElement);
    rows = new Map(orders.map(({ id }) => [id, before.get(id) ?? createRow(id, ship)]));
    for (const [id, { element }] of before) if (!rows.has(id)) element.remove();
    orders.forEach((order, index) => {
      const row = rows.get(order.id);
      row?.show(order);
      const there = body.children[index] ?? null;
      if (row && there !== row.element) body.insertBefore(row.element, there);
    });
    if (hadFocus && !body.contains(document.activeElement))
      byId('order-table').focus({ preventScroll: true });
  };
}

function createRow(id: number, ship: Ship) {
  const [customer, goods, price] = [h('td'), h('td'), h('td')];
  const button = h('button');
  const problem = h('p', { className: 'problem', role: 'alert' });
  const heading = h('th', { scope: 'row' }, String(id));
  let isShipped = false;
  let isAsking = false;

  function drawButton(): void {
    const text = isShipped ? 'Shipped' : isAsking ? 'Waiting' : 'Ship';
    setText(button, text);
    button.ariaLabel = `${text}: order ${id}`;
    button.ariaDisabled = isShipped || isAsking ? 'true' : null;
  }

  button.addEventListener('click', async () => {
    if (isShipped || isAsking) return;
    isAsking = true;
    setText(problem, '');
    drawButton();
    // The answer comes after the rows that show the change.
    await unsaved(ship(id)).catch(({ message }: Error) => {
      setText(problem.isConnected ? problem : byId('page-problem'), `Order ${id}: ${message}`);
    });
    isAsking = false;
    drawButton();
  });

  return {
    element: h('tr', {}, heading, customer, goods, price, h('td', {}, button, problem)),
    show(order: Order): void {
      setText(customer, order.customer);
      setText(goods, `${order.count} × ${order.item}`);
      setText(price, `€${order.total.toLocaleString('en')}`);
      isShipped = order.status === 'shipped';
      drawButton();
    },
  };
}
