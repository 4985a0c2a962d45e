import { postgresChanges } from 'actorwire/sql';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { bundle, inChromium, until } from '../react/support.js';
import { findChromium } from '../support/chromium.js';
import { findPostgres } from '../support/postgres.js';
import { samplesOf } from '../support/samples.js';
import { newPool, usePostgres } from './postgres-support.js';
import { follow } from './support.js';

const chromium = findChromium('The samples of docs/queries.md');
const programs = findPostgres('The samples of docs/queries.md');

const samples = samplesOf('docs/queries.md');
const [TABLES, GRANTS] = samples.filter(({ language }) => language === 'sql');
const ENTRY = `import { createRoot } from 'react-dom/client';
  import { Orders } from './table.js';
  const root = createRoot(document.querySelector('main'));
  window.show = (warehouse) => root.render(<Orders warehouse={warehouse} token="ada" />);`;

/** Starts the manual's server with the `orders.ts` that mentions `driver`, and bundles its page. */
async function startShop(driver: string, databaseUrl: string) {
  await mkdir('temp', { recursive: true });
  const folder = await mkdtemp(resolve('temp', 'queries-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  for (const { file, code } of samples) {
    if (!file || (file === 'orders.ts' && !code.includes(driver))) continue;
    await writeFile(join(folder, file), code.replace('port: 44444', 'port: 0'));
  }
  vi.stubEnv('DATABASE_URL', databaseUrl);
  vi.stubGlobal('verify', async (token: string) => token === 'ada' && { warehouses: ['north'] });
  onTestFinished(() => void vi.unstubAllEnvs().unstubAllGlobals());
  const { server } = await import(join(folder, 'server.ts'));
  const { pool } = await import(join(folder, 'database.ts'));
  onTestFinished(() => server.close().then(() => pool.end()));
  const stdin = { contents: ENTRY, loader: 'tsx', resolveDir: folder } as const;
  return (await bundle({ stdin, jsx: 'automatic' })).replace('ws://localhost:44444', server.url);
}

describe.skipIf(!chromium || !programs)('the samples of docs/queries.md', () => {
  const { open, server } = usePostgres(programs);
  const openPage = inChromium(chromium);

  test.each(['pool.query', 'drizzle'])(
    'show a filtered, sorted and paged table with live counts, by %s',
    { timeout: 120_000 },
    async (driver) => {
      const { exec } = await open();
      await exec(`${TABLES!.code}; INSERT INTO customers (name) VALUES ('Ant');
        INSERT INTO orders (warehouse, customer, total) SELECT 'north', 1, 100 - n FROM generate_series(1, 51) n;
        INSERT INTO orders (warehouse, customer, total) VALUES ('south', 1, 7)`);
      const { page, shows, problems } = await openPage(await startShop(driver, server().url));
      const click = (name: string) =>
        page.getByRole('button', { name, exact: true }).first().click();
      const screen = async () => {
        const buttons = await page.locator('section > button').allTextContents();
        const cells = await page.locator('td').allTextContents();
        return `${buttons.slice(0, 2)}: ${cells.length / 4} from ${cells.slice(0, 2)}`;
      };

      await page.evaluate('show("north")');
      await until(screen, 'New (51),Shipped (0): 50 from Ant,49');
      await exec(`INSERT INTO orders (warehouse, customer, total) VALUES ('north', 1, 5);
        UPDATE customers SET name = 'Bee'`);
      await until(screen, 'New (52),Shipped (0): 50 from Bee,5');
      await click('Largest');
      await until(screen, 'New (52),Shipped (0): 50 from Bee,99');
      await click('Next');
      await until(screen, 'New (52),Shipped (0): 2 from Bee,49');
      await click('Ship');
      await until(screen, 'New (51),Shipped (1): 1 from Bee,5');
      await click('Shipped (1)');
      await until(screen, 'New (51),Shipped (1): 1 from Bee,49');
      await page.evaluate('show("south")');
      await shows('The stream "orders" was denied.');
      expect(problems).toEqual([]);
    },
  );

  test('name the rights that a node needs', async () => {
    const { exec, changes } = await open();
    await exec(TABLES!.code);
    await changes({ orders: {} }).install();
    await exec(`CREATE ROLE node LOGIN; ${GRANTS!.code}`);
    const node = postgresChanges(newPool(server().url.replace('test@', 'node@')), { orders: {} });
    const { woken, errors } = await follow({ orders: node.of('orders') });
    expect([await exec('TRUNCATE orders').then(woken), errors]).toEqual(['orders', []]);
  });
});
