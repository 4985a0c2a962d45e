// The clients and the writer share this process, and so a clock.
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'actorwire';
import pg from 'pg';
import { check, crash, Tally } from '../lib/check.js';
import { noise } from '../lib/vehicle.js';
import { COUNTS, insertInto, NEWEST, shop } from './queries.shop.js';

/** For each warehouse, its views, and the id and the time of each write to it. */
const warehouses = new Map();
const arrivals = new Tally();
let [expected, written] = [0, 0];
let delays = [];
let writer;

/** `writesIn` says how many of the warehouse's writes a value of the stream holds. */
async function follow(stream, sql, { writes, views }, writesIn) {
  const view = { sql, first: undefined, value: undefined, seen: 0 };
  views.push(view);
  stream.subscribe({
    next(value) {
      view.first ??= value;
      view.value = value;
      for (const count = writesIn(value, view); view.seen < count; arrivals.add()) {
        delays.push(performance.now() - writes[view.seen++].time);
      }
    },
    error: crash,
  });
  await stream.snapshot();
}

/** The clients take the warehouses in turn. Each watches the newest orders, and perhaps the counts. */
export async function watch(url, databaseUrl, { clients, watched, hasCounts }) {
  writer = new pg.Client(databaseUrl);
  await writer.connect();
  const join = async (index) => {
    const id = index % watched;
    if (!warehouses.has(id)) warehouses.set(id, { writes: [], views: [] });
    const warehouse = warehouses.get(id);
    const client = connect(url, shop);
    await follow(client.stream('orders', id), NEWEST, warehouse, ([newest]) => {
      return warehouse.writes.findLastIndex((write) => write.id <= newest.id) + 1;
    });
    if (!hasCounts) return;
    await follow(
      client.stream('counts', id),
      COUNTS,
      warehouse,
      ({ all }, { first }) => all - first.all,
    );
  };
  for (let first = 0; first < clients; first += 50) {
    const length = Math.min(50, clients - first);
    await Promise.all(Array.from({ length }, (_, index) => join(first + index)));
  }
}

/** Adds orders at a steady rate, each to one of `busy` warehouses at random. A delay counts from when its write was due. */
export async function write({ rows, busy, rate }, duration) {
  const began = performance.now();
  delays = [];
  for (let time = began; time < began + duration; time += 1000 / rate) {
    while (performance.now() < time) await sleep(time - performance.now());
    const warehouse = Math.floor(noise(written, 0) * busy);
    const { writes, views } = warehouses.get(warehouse);
    const id = rows + ++written;
    writes.push({ id, time });
    expected += views.length;
    check('Id', (await writer.query(`${insertInto(warehouse)} RETURNING id`)).rows[0].id, id);
  }
}

/** Waits until every client has every write, and gives the delays since the last writing began. */
export async function arrived() {
  await arrivals.reach(expected);
  const sorted = delays.toSorted((a, b) => a - b);
  return { median: sorted[sorted.length >> 1], p95: sorted[Math.floor(0.95 * sorted.length)] };
}

/** Checks every client against SQL, and ends the writer's connection. */
export async function finish() {
  for (const [id, { views }] of warehouses) {
    for (const { sql, value } of views) {
      const { rows } = await writer.query(sql, [id]);
      check(`Warehouse ${id}`, JSON.stringify([value].flat()), JSON.stringify(rows));
    }
  }
  await writer.end();
}
