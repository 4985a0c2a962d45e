/* What becomes of connections, and of the work on them, when Postgres fails or does not answer. */
import { connect, createServer, type Socket } from 'node:net';
import { postgresStore, type EntityStore } from 'actorwire/entities';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { listen } from '../../support/listen.js';
import { findPgBouncer, startPgBouncer } from '../../support/pgbouncer.js';
import { findPostgres, startPostgres, type TestPostgres } from '../../support/postgres.js';
import { startProxy } from '../../support/tcp-proxy.js';
import { eventually, outcomes, settle, upTo } from '../support.js';
import { keysOf, versionsOf } from './limits.js';
import { stored, storeSuite, write } from './suite.js';

const programs = findPostgres('Connections to Postgres');
const pgBouncer = findPgBouncer('Postgres behind PgBouncer');
const { setTimeout } = globalThis;
const NO_ANSWER = { message: 'No answer came within 5000 ms.' };

/** Holds the store's deadline still, while the server's own timeouts run on. */
function holdClock() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
}

/** As `eventually`, but it leaves a held clock where it is. */
async function until(holds: () => unknown) {
  while (!(await holds())) await new Promise((resolve) => setTimeout(resolve, 5));
}

describe.skipIf(!programs)('postgresStore', () => {
  let postgres: TestPostgres;
  let admin: pg.Pool;
  let schemas = 0;
  beforeAll(async () => {
    postgres = await startPostgres(programs!);
    admin = new pg.Pool({ connectionString: postgres.url, idleTimeoutMillis: 0 });
  });
  afterAll(() => admin.end().then(postgres.close));

  function newPool(connectionString: string, config?: pg.PoolConfig) {
    const pool = new pg.Pool({ connectionString, ...config });
    onTestFinished(() => pool.end());
    return pool;
  }

  /** A store that holds the entity `a`. */
  async function open(url: string, config?: pg.PoolConfig) {
    const schema = `test${schemas++}`;
    const pool = newPool(url, config);
    const store = postgresStore(pool, { schema });
    await store.save([write('a', undefined, stored('v1'))]);
    return { schema, pool, store };
  }

  const waiting = async (event: string) =>
    (
      await admin.query('SELECT FROM pg_stat_activity WHERE $1 IN (wait_event, wait_event_type)', [
        event,
      ])
    ).rowCount;

  async function lockTable(schema: string) {
    const locker = await admin.connect();
    await locker.query(`BEGIN; LOCK TABLE ${schema}.actorwire_entities`);
    onTestFinished(() => locker.query('ROLLBACK').then(() => locker.release()));
  }

  /** Makes each commit wait for a standby that does not exist, until the result is called. */
  async function loseStandby() {
    const setStandby = async (name: string) => {
      await admin.query(`ALTER SYSTEM SET synchronous_standby_names = '${name}'`);
      await admin.query('SELECT pg_reload_conf()');
    };
    await setStandby('gone');
    onTestFinished(() => setStandby(''));
    // The setting takes effect a moment later, which shows when a commit begins to wait.
    for (let isWaiting = false; !isWaiting;) {
      let hasEnded = false;
      const probe = admin
        .query('CREATE TABLE probe (); DROP TABLE probe')
        .then(() => (hasEnded = true));
      await until(async () => hasEnded || (isWaiting = (await waiting('SyncRep')) === 1));
      await admin.query(
        "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'",
      );
      await probe;
    }
    return () => setStandby('');
  }

  const everyOperation = (store: EntityStore) =>
    [
      store.load(keysOf('a')),
      store.save([write('a', 'v1', stored('v2'))]),
      store.alarms('n', 1, 1),
      store.prune(1),
    ] as Promise<unknown>[];

  function givingUpSuite(url: () => string) {
    test('has the server end what waits behind a lock, before its own deadline', async () => {
      const { schema, pool, store } = await open(url(), { max: 4 });
      await lockTable(schema);
      const taken = await Promise.all(upTo(4).map(() => pool.connect()));
      holdClock();
      const results = outcomes(everyOperation(store));
      vi.advanceTimersByTime(4500);
      for (const client of taken) client.release();
      expect(await results).toEqual(Array(4).fill('57014'));
      expect([await waiting('Lock'), pool.totalCount]).toEqual([0, 0]);
    });

    test('cancels a commit that waits for a standby, and says that its outcome is unknown', async () => {
      const { pool, store } = await open(url());
      await loseStandby();
      holdClock();
      const result = outcomes([store.save([write('a', 'v1', stored('v2'))])]);
      await until(() => waiting('SyncRep'));
      vi.advanceTimersByTime(5000);
      expect(await result).toEqual(['OUTCOME_UNKNOWN']);
      await eventually(async () =>
        expect([await waiting('SyncRep'), pool.totalCount]).toEqual([0, 0]),
      );
    });

    test('ends a prune as soon as its signal aborts', async () => {
      const { schema, pool, store } = await open(url());
      await lockTable(schema);
      holdClock();
      const closing = new AbortController();
      const pruning = store.prune(1, closing.signal);
      await until(() => waiting('Lock'));
      const logged = postgres.log().length;
      closing.abort();
      await pruning;
      await until(async () => pool.totalCount === 0 && !(await waiting('Lock')));
      // The server's own timeout would have ended the statement too, but without a request.
      await until(() => postgres.log().slice(logged).includes('due to user request'));
    });
  }

  describe('directly', () => givingUpSuite(() => postgres.url));

  describe.skipIf(!pgBouncer)('through PgBouncer in transaction mode', () => {
    let bouncer: Awaited<ReturnType<typeof startPgBouncer>>;
    beforeAll(async () => void (bouncer = await startPgBouncer(pgBouncer!, postgres)));
    afterAll(() => bouncer.close());

    givingUpSuite(() => bouncer.url);

    storeSuite(() => {
      const schema = `test${schemas++}`;
      return { connect: () => postgresStore(newPool(bouncer.url), { schema }) };
    }, false);

    test('leaves no setting behind for the next user of a session', async () => {
      const { pool, store } = await open(bouncer.url);
      await Promise.all(everyOperation(store));
      const { rows } = await pool.query("SELECT name FROM pg_settings WHERE source = 'session'");
      expect(rows.map(({ name }) => name).join()).not.toMatch(/timeout|jit/);
    });
  });

  test.each([
    ['changes', write('a', 'v1', stored('late'))],
    ['creates', write('b', undefined, stored('late'))],
    ['deletes', write('a', 'v1', undefined)],
  ])('makes a later write wait for a commit in doubt that %s the entity', async (_, doubtful) => {
    const { schema, store } = await open(postgres.url);
    const proxy = await startProxy(postgres.url);
    onTestFinished(proxy.close);
    const cutOff = postgresStore(newPool(`postgres://test@${new URL(proxy.url).host}/postgres`), {
      schema,
    });
    const restoreStandby = await loseStandby();
    const result = outcomes([cutOff.save([doubtful])]);
    await until(() => waiting('SyncRep'));
    proxy.goOffline();
    expect(await result).toEqual(['OUTCOME_UNKNOWN']);

    const later = store.save([{ ...doubtful, entity: stored('fence') }]);
    await until(() => waiting('Lock'));
    await restoreStandby();
    expect(await later).toEqual([false]);
    expect(await versionsOf(store, doubtful.id)).toEqual([doubtful.entity?.version]);
  });

  test('frees the place of a connection that has gone silent', async () => {
    const proxy = await startProxy(postgres.url);
    onTestFinished(proxy.close);
    const { store } = await open(`postgres://test@${new URL(proxy.url).host}/postgres`, { max: 1 });
    proxy.swallow();
    holdClock();
    const loading = store.load(keysOf('a')).catch((error) => error);
    await settle();
    vi.advanceTimersByTime(5000);
    expect(await loading).toMatchObject(NO_ANSWER);
    expect(await versionsOf(store, 'a')).toEqual(['v1']);
  });

  /** Passes connections on to Postgres, or else to `answer` while that is set. */
  async function startFront() {
    const front = { url: '', answer: undefined as ((socket: Socket) => void) | undefined };
    const server = createServer((socket) => {
      socket.on('error', () => {});
      if (front.answer) return front.answer(socket);
      socket.pipe(connect(postgres.port, '127.0.0.1').on('error', () => {})).pipe(socket);
    });
    front.url = `postgres://test@127.0.0.1:${await listen(server)}/postgres`;
    onTestFinished(() => void server.close());
    return front;
  }

  test("closes its own connections that are never answered, and not the application's", async () => {
    const front = await startFront();
    const silent: Socket[] = [];
    front.answer = (socket) => silent.push(socket.resume());
    const pool = newPool(front.url, { max: 3 });
    const store = postgresStore(pool, { schema: `test${schemas++}` });
    const own = pool.connect().catch(() => 'closed');
    await until(() => silent.length === 1);
    holdClock();
    const load = (count: number) =>
      Promise.all(upTo(count).map(() => store.load([]).catch((error) => error)));
    // Two open a connection and one stays in the queue. Two more get a place when those give up.
    const early = load(3);
    vi.advanceTimersByTime(1000);
    const late = load(2);
    await until(() => silent.length === 3);
    vi.advanceTimersByTime(4000);
    expect(await early).toMatchObject(Array(3).fill(NO_ANSWER));
    await until(() => silent.length >= 5);
    vi.advanceTimersByTime(1000);
    expect(await late).toMatchObject(Array(2).fill(NO_ANSWER));

    await eventually(() => expect(silent.filter(({ closed }) => !closed)).toEqual([silent[0]]));
    expect([pool.totalCount, pool.waitingCount]).toEqual([1, 0]);
    front.answer = undefined;
    expect(await versionsOf(store, 'a')).toEqual([undefined]);
    silent[0]!.destroy();
    expect(await own).toBe('closed');
  });

  test('survives a session that ends in the packet that opens it', async () => {
    const message = (type: string, body: string) =>
      Buffer.from(`${type}\0\0\0${String.fromCharCode(body.length + 4)}${body}`, 'latin1');
    const packet = Buffer.concat([
      message('R', '\0\0\0\0'),
      message('Z', 'I'),
      message('E', 'SFATAL\0C57P01\0Mterminating connection\0\0'),
    ]);
    const front = await startFront();
    front.answer = (socket) => socket.once('data', () => socket.end(packet));
    const store = postgresStore(newPool(front.url), { schema: `test${schemas++}` });
    await expect(store.load([])).rejects.toThrow('connection error');
    front.answer = undefined;
    expect(await versionsOf(store, 'a')).toEqual([undefined]);
  });
});
