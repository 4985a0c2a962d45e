// The whole server of the order desk: live queries on a table, a checkout, and the inspector.
import { ActorSystem, ActorwireError } from 'actorwire';
import { sqliteStore } from 'actorwire/entities';
import { startInspector } from 'actorwire/inspector';
import { StatusWs } from 'actorwire/node';
import { sqliteChanges } from 'actorwire/sql';
import Database from 'libsql';
import { spawnCheckouts } from './checkout.js';
import { desk } from './contract.js';
import { Orders } from './orders.js';

/** Serves the desk on a free port of loopback, with its data in the SQLite file at `path`. */
export async function startDesk(path: string) {
  const database = new Database(path);
  // Another process writes too, so a statement waits for the lock instead of failing.
  database.exec(
    'PRAGMA busy_timeout = 2000; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL',
  );
  const orders = new Orders(database);
  const system = new ActorSystem();
  const { checkouts, stocks } = spawnCheckouts(system, sqliteStore(database), orders);

  // #region desk
  // Triggers note each write to the table, whichever process makes it.
  const changes = sqliteChanges(database, { orders: {} });
  await changes.install();

  const server = await StatusWs.listen(desk, {
    path: '/desk',
    http: true,
    streams: {
      orders: { query: (page) => orders.page(page), on: () => [changes.of('orders')] },
      counts: { query: (search) => orders.counts(search), on: () => [changes.of('orders')] },
      stock: { source: (item) => stocks.get(item).watch() },
      checkout: { source: (id) => checkouts.get(id).watch() },
    },
    requests: {
      ship(id) {
        if (!orders.ship(id)) throw new ActorwireError('NOT_OPEN', 'It is no longer open.');
      },
      // A request that is sent again has the same id, and so finds its checkout begun.
      async checkOut(cart, { requestId }) {
        await checkouts.get(requestId).ask('begin', cart);
        return requestId;
      },
    },
  });
  const inspector = await startInspector({ server, system, entities: [checkouts, stocks] });
  // #endregion

  async function close(): Promise<void> {
    await Promise.all([inspector.close(), server.close()]);
    await system.shutdown();
    database.close();
  }

  return { url: server.url, inspectorUrl: inspector.url, close };
}
