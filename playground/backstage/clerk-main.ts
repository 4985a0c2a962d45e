// The entry of the clerk's process, which stands for any other program that writes the desk's table.
import Database from 'libsql';
import { Item, PRICES } from '../desk/contract.js';

const PERIOD = 3000;
const FIRST_ORDERS = 30;
const MAX_ORDERS = 200;
const CUSTOMERS = ['North Mill', 'Harbour Works', 'Hill Dairy', 'East Foundry', 'River Brewery'];

const pick = <T>(list: readonly T[]): T => list[Math.floor(Math.random() * list.length)] as T;

// Ctrl-C reaches this process too. It ends when its parent has gone, since nothing else holds it.
process.on('SIGINT', () => {});

const database = new Database(process.argv[2] ?? '');
database.exec('PRAGMA busy_timeout = 2000; PRAGMA synchronous = NORMAL');

// #region desk
// These writes are plain SQL, from a process that never talks to the server.
function addOrder(): void {
  const [item, count] = [pick(Item.options), pick([1, 2, 3, 5, 8, 12])];
  database
    .prepare('INSERT INTO orders (customer, item, count, total) VALUES (?, ?, ?, ?)')
    .run(pick(CUSTOMERS), item, count, count * PRICES[item]);
}

function shipOldest(): void {
  database.exec(`UPDATE orders SET status = 'shipped' WHERE id IN
    (SELECT id FROM orders WHERE status = 'open' ORDER BY id DESC LIMIT -1 OFFSET 12)`);
}
// #endregion

function work(): void {
  try {
    addOrder();
    shipOldest();
    database.exec(`DELETE FROM orders WHERE id <= (SELECT max(id) FROM orders) - ${MAX_ORDERS}`);
  } catch (error) {
    console.error(`The clerk could not write: ${(error as Error).message}`);
  }
}

if (database.prepare('SELECT 1 FROM orders LIMIT 1').all().length === 0) {
  for (let n = 0; n < FIRST_ORDERS; n++) work();
}

let isWorking = true;
setInterval(() => isWorking && work(), PERIOD).unref();
process.on('message', (message: boolean) => (isWorking = message));
