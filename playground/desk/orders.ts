// The application's own table, in plain SQL. Nothing here knows of actorwire.
import type { Database } from 'libsql';
import { PAGE_SIZE, PRICES, type Cart, type Order, type Page } from './contract.js';

const ORDER_BY = { newest: 'id DESC', oldest: 'id', largest: 'total DESC, id' };

export class Orders {
  constructor(private readonly database: Database) {
    database.exec(`CREATE TABLE IF NOT EXISTS orders (
      id INTEGER PRIMARY KEY AUTOINCREMENT,
      customer TEXT NOT NULL,
      item TEXT NOT NULL,
      count INTEGER NOT NULL,
      total REAL NOT NULL,
      status TEXT NOT NULL DEFAULT 'open' CHECK (status IN ('open', 'shipped')),
      checkout TEXT UNIQUE
    )`);
  }

  page({ search, status, sort, offset }: Page): Order[] {
    const sql = `SELECT * FROM orders WHERE instr(lower(customer), lower(?)) AND ? IN (status, 'all')
      ORDER BY ${ORDER_BY[sort]} LIMIT ${PAGE_SIZE} OFFSET ?`;
    return this.database.prepare(sql).all(search, status, offset) as Order[];
  }

  counts(search: string): Record<Page['status'], number> {
    const sql = `SELECT count(*) AS "all", count(*) FILTER (WHERE status = 'open') AS open,
      count(*) FILTER (WHERE status = 'shipped') AS shipped
      FROM orders WHERE instr(lower(customer), lower(?))`;
    return this.database.prepare(sql).get(search) as Record<Page['status'], number>;
  }

  /** Gives false if the order is not open. */
  ship(id: number): boolean {
    const sql = `UPDATE orders SET status = 'shipped' WHERE id = ? AND status = 'open'`;
    return this.database.prepare(sql).run(id).changes === 1;
  }

  /** Gives the order's id. A second call for the same checkout adds nothing, and gives the same id. */
  add(checkout: string, { customer, item, count }: Cart): number {
    const sql = `INSERT INTO orders (checkout, customer, item, count, total) VALUES (?, ?, ?, ?, ?)
      ON CONFLICT (checkout) DO UPDATE SET checkout = checkout RETURNING id`;
    const rows = this.database
      .prepare(sql)
      .all(checkout, customer, item, count, count * PRICES[item]);
    return (rows as [{ id: number }])[0].id;
  }
}
