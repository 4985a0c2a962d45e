import Database from 'libsql';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { findChromium } from '../support/chromium.js';
import { button, eventually, press, text, usePlayground, type Tab } from '../support/playground.js';

const chromium = findChromium("The playground's order desk");
const MARKUP = '<img src=x onerror=alert(1)>';

describe.skipIf(!chromium)("the playground's order desk", { timeout: 90_000 }, () => {
  const { openShared, database } = usePlayground(chromium);
  let page: Tab;
  let db: InstanceType<typeof Database>;
  beforeAll(async () => {
    page = await openShared({ isCut: true });
    db = new Database(database());
    db.exec('PRAGMA busy_timeout = 5000');
  });
  afterAll(() => void db?.close());

  const ids = async () => (await page.locator('#order-rows th').allTextContents()).map(Number);
  const counts = () => page.locator('#order-filter b').allTextContents();
  const ordersOf = (customer: string) =>
    db.prepare('SELECT id FROM orders WHERE customer = ?').all(customer) as { id: number }[];
  /** Orders 1 to 20, of which each fourth is shipped. Lower ids have larger totals. */
  async function fillTable() {
    db.exec(`DELETE FROM orders;
      WITH RECURSIVE n (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n WHERE id < 20)
      INSERT INTO orders (id, customer, item, count, total, status)
      SELECT id, iif(id % 2, 'Mill', 'Dairy'), 'Valve', 1, 100 - id, iif(id % 4, 'open', 'shipped') FROM n`);
    await eventually(counts).toEqual(['20', '15', '5']);
  }
  async function checkOut(customer: string, item: string, count: string) {
    await page.locator('#customer').fill(customer);
    await page.locator('#item').selectOption(item);
    await page.locator('#count').fill(count);
    await press(page, 'Check out');
  }

  test('shows what another process writes, until that is switched off', async () => {
    const [newest] = await ids();
    await eventually(async () => (await ids())[0]).toBeGreaterThan(newest!);
    const server = /\d+/.exec((await text(page, '#process'))!)![0];
    const clerk = /\d+/.exec((await text(page, '#clerk-name'))!)![0];
    expect(clerk).not.toBe(server);
    await page.getByRole('switch', { name: 'plain SQL' }).press('Space');
    const other = await openShared();
    expect(await other.locator('#clerk').isChecked()).toBe(false);
    await other.close();
  });

  test('filters, sorts, pages and counts', async () => {
    await fillTable();
    await eventually(ids).toEqual([20, 19, 18, 17, 16, 15, 14, 13]);
    await press(page, 'Previous');
    expect(await text(page, '#page-problem')).toBe('This is the first page.');
    await press(page, 'Next');
    await eventually(() => text(page, '#order-range')).toBe('9 to 16 of 20');
    await press(page, 'Next');
    await eventually(ids).toEqual([4, 3, 2, 1]);
    await press(page, 'Next');
    expect(await text(page, '#page-problem')).toBe('This is the last page.');
    db.exec('DELETE FROM orders WHERE id IN (1, 2, 3, 5)');
    await eventually(() => text(page, '#order-range')).toBe('9 to 16 of 16');

    await page.getByLabel('Sort').selectOption('Largest first');
    await page.getByRole('radio', { name: 'Open' }).check();
    await page.getByLabel('Search customers').fill('dAI');
    await eventually(ids).toEqual([6, 10, 14, 18]);
    await eventually(counts).toEqual(['9', '4', '5']);

    await page.getByLabel('Search customers').fill(`%' OR 1 --`);
    await eventually(() => text(page, '#order-range')).toBe('No order matches.');
    await page.getByLabel('Search customers').fill('x'.repeat(31));
    expect(await text(page, '#search-problem')).toBe('Search: The limit is 30 characters.');
    await page.getByLabel('Search customers').fill('');
    await page.getByRole('radio', { name: 'All' }).check();
    await page.getByLabel('Sort').selectOption('Newest first');
  });

  test('ships an order, and names the cause beside one that it cannot ship', async () => {
    await fillTable();
    await press(page, 'Ship: order 19');
    await eventually(counts).toEqual(['20', '14', '6']);
    await eventually(() => page.locator(':focus').textContent()).toBe('Shipped');

    // With this trigger the update changes no row, as when a colleague has been quicker.
    db.exec('CREATE TRIGGER late BEFORE UPDATE ON orders BEGIN SELECT RAISE(IGNORE); END');
    await press(page, 'Ship: order 18');
    const row = page.locator('#order-rows tr:has(th:text-is("18"))');
    await eventually(() => row.getByRole('alert').textContent()).toContain('no longer open');
    db.exec('DROP TRIGGER late');
  });

  test.each([
    ['', '1', 'customer', 'Customer: A name is needed.'],
    ['x'.repeat(31), '1', 'customer', 'Customer: The limit is 30 characters.'],
    ['Mill', '1.5', 'count', 'Count: Give a whole number.'],
    ['Mill', '100', 'count', 'Count: The limit is 99.'],
    ['Mill', '21', 'count', 'Count: The stock has only 20.'],
  ])('refuses %j and %j beside the control, and keeps them', async (customer, count, id, cause) => {
    await checkOut(customer, 'Gauge', count);
    await eventually(() =>
      page.locator('#checkout .problem:not(:empty)').allTextContents(),
    ).toEqual([cause]);
    expect(await text(page, `.field:has(#${id}) .problem`)).toBe(cause);
    expect(await page.locator('#customer').inputValue()).toBe(customer);
    expect(await page.locator('#count').inputValue()).toBe(count);
  });

  test('finishes a checkout once, although the server is killed half-way', async () => {
    const before = await text(page, '#process');
    await page.getByRole('switch', { name: 'half-way' }).check();
    await checkOut(MARKUP, 'Valve', '3');
    await press(page, 'Check out');
    expect(await text(page, '#checkout-problem')).toBe('The last checkout has not ended yet.');
    await eventually(() => text(page, '#checkout-state')).toContain('was killed');
    expect(ordersOf(MARKUP)).toEqual([]);

    await eventually(() => text(page, '#checkout-state')).toMatch(/^Order \d+ is placed\.$/);
    expect(await text(page, '#process')).not.toBe(before);
    const [order, ...others] = ordersOf(MARKUP);
    expect(others).toEqual([]);
    await eventually(async () => (await ids())[0]).toBe(order!.id);
    expect(await text(page, '#order-rows tr:first-child')).toContain(`${MARKUP}3 × Valve€105`);
    await eventually(() => text(page, '#stock')).toBe('17 left');
    await page.getByRole('switch', { name: 'half-way' }).uncheck();
  });

  test('goes on over HTTP while WebSockets are blocked, as its inspector shows', async () => {
    await fillTable();
    expect(await text(page, '#transport')).toBe('over WebSocket');
    await press(page, 'Block WebSockets');
    await eventually(() => text(page, '#transport')).toBe('over HTTP');
    await press(page, 'Ship: order 19');
    await eventually(counts).toEqual(['20', '14', '6']);

    const opening = page.context().waitForEvent('page');
    await page.getByRole('link', { name: 'Open the inspector' }).press('Enter');
    const inspector = await opening;
    await inspector.getByRole('link', { name: 'Peers' }).click();
    await inspector.getByRole('cell', { name: 'http', exact: true }).waitFor();
    await inspector.close();

    await press(page, 'Block WebSockets');
    await eventually(() => text(page, '#transport')).toBe('over WebSocket');
  });

  test('marks a checkout that waits for the link, and warns before a reload', async () => {
    await page.route('**/desk/**', (route) => route.abort());
    await press(page, 'Block WebSockets');
    await page.locator('#orders-stale').waitFor();
    await checkOut('Patient', 'Gasket', '1');
    expect(await text(page, '#checkout-state')).toBe('Not saved yet.');
    const mayLeave = () =>
      page.evaluate(() => dispatchEvent(new Event('beforeunload', { cancelable: true })));
    expect(await mayLeave()).toBe(false);

    await press(page, 'Block WebSockets');
    await eventually(() => text(page, '#checkout-state')).toContain('is placed');
    expect(ordersOf('Patient')).toHaveLength(1);
    expect(await mayLeave()).toBe(true);
    expect(await button(page, 'Check out').getAttribute('aria-disabled')).toBeNull();
  });
});
