// Data like this is in users' databases. Never change a recording: add another beside it.
import { readFileSync } from 'node:fs';
import { postgresStore, sqliteStore, type EntityStore } from 'actorwire/entities';
import { redisStore } from 'actorwire/redis';
import Database from 'libsql';
import pg from 'pg';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { findPostgres, startPostgres } from '../../support/postgres.js';
import { findRedis, startRedis } from '../../support/redis.js';
import { eventually, openAccounts, outcomes } from '../support.js';

const RECORDED_AT = Date.UTC(2100, 0, 1);
const ODD_ID = 'é "\\\n\0\ud800 🚚';
const ODD_ANSWER = [
  undefined,
  NaN,
  1n,
  new Date(5),
  new Map([[1, new Set([2])]]),
  Buffer.from('b'),
  Uint8Array.of(1),
  { $: 1 },
];

/** A recording is a list of commands that rebuild the data. */
type Command = string[];

interface Server {
  store: EntityStore;
  run(command: Command): unknown;
  dump(): Promise<Command[]>;
}

const literal = (value: unknown) =>
  value === null ? 'NULL' : `'${String(value).replaceAll("'", "''")}'`;

async function dumpRows(query: (sql: string) => object[] | Promise<object[]>) {
  const commands = [];
  for (const table of ['actorwire_entities', 'actorwire_once']) {
    for (const row of await query(`SELECT * FROM ${table} ORDER BY data`)) {
      commands.push([
        `INSERT INTO ${table} (${Object.keys(row)}) VALUES (${Object.values(row).map(literal)})`,
      ]);
    }
  }
  return commands;
}

async function sqlite(): Promise<Server> {
  const database = new Database(':memory:');
  const query = (sql: string) => database.prepare(sql).all() as Record<string, string>[];
  const schema = () => query('SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL');
  return {
    store: sqliteStore(database),
    run: ([sql]) => database.exec(sql!),
    dump: async () => [
      ...schema().map(({ sql }) => [sql!.replace(/\s+/g, ' ')]),
      ...(await dumpRows(query)),
    ],
  };
}

async function postgres(): Promise<Server> {
  const server = await startPostgres(postgresPrograms!);
  const pool = new pg.Pool({ connectionString: server.url });
  onTestFinished(() => pool.end().then(server.close));
  const query = async (sql: string) => (await pool.query(sql)).rows;
  const schema = `(SELECT format('CREATE TABLE %s (%s)', table_name,
        string_agg(column_name || ' ' || data_type, ', ' ORDER BY ordinal_position)) AS sql
      FROM information_schema.columns WHERE table_schema = 'public' GROUP BY table_name ORDER BY 1)
    UNION ALL (SELECT indexdef FROM pg_indexes WHERE schemaname = 'public' ORDER BY 1)`;
  return {
    store: postgresStore(pool),
    run: ([sql]) => query(sql!),
    dump: async () => [
      ...(await query(schema)).map(({ sql }) => [sql]),
      ...(await dumpRows(query)),
    ],
  };
}

async function redis(): Promise<Server> {
  const { url, command } = await startRedis();
  const fieldsOf = async (key: string) => {
    const names = (await command<string[]>('HKEYS', key)).sort();
    const values = await command<string[]>('HMGET', key, ...names);
    return names.flatMap((name, n) => [name, values[n]!]);
  };
  const dumpKey = async (key: string) => {
    const write =
      (await command('TYPE', key)) === 'hash'
        ? ['HSET', key, ...(await fieldsOf(key))]
        : ['ZADD', key, ...(await command<string[]>('ZRANGE', key, 0, -1, 'WITHSCORES')).reverse()];
    const minutes = Math.ceil((await command<number>('TTL', key)) / 60);
    return minutes > 0 ? [write, ['EXPIRE', key, String(minutes * 60)]] : [write];
  };
  return {
    store: redisStore({ url }),
    run: (args) => command(...args),
    dump: async () =>
      (await Promise.all((await command<string[]>('KEYS', '*')).sort().map(dumpKey))).flat(),
  };
}

function setClock(time: number) {
  vi.useFakeTimers({ toFake: ['Date'], now: time });
  onTestFinished(() => void vi.useRealTimers());
}

const postgresPrograms = findPostgres('Recordings of entities');

for (const [name, start, canRun] of [
  ['sqlite', sqlite, true],
  ['postgres', postgres, postgresPrograms],
  ['redis', redis, findRedis('Recordings of entities')],
] as const) {
  describe.skipIf(!canRun)(`format 1 in ${name}`, () => {
    const file = new URL(`../fixtures/format-1.${name}.json`, import.meta.url);
    const recording = () => JSON.parse(readFileSync(file, 'utf8')) as Command[];

    test('opens whole, and takes new writes', async () => {
      const { store, run } = await start();
      for (const command of recording()) await run(command);
      setClock(RECORDED_AT + 300_000);
      const { accounts, errors } = openAccounts({ store });
      const ann = accounts.get('ann');
      await eventually(async () =>
        expect(await ann.ask('read')).toEqual({ balance: 5, log: ['alarm'] }),
      );
      expect(await ann.once('first').ask('deposit', 5)).toBe(5);
      await expect(ann.once('refused').ask('withdraw', 1)).rejects.toMatchObject({
        code: 'NO_FUNDS',
        expose: true,
        data: { balance: 5, at: new Date(5) },
      });
      expect(await ann.once('odd').ask('run', () => 0)).toStrictEqual(ODD_ANSWER);
      expect(await ann.once('new').ask('deposit', 1)).toBe(6);
      expect((await accounts.get(ODD_ID).ask('read')).log).toEqual([ODD_ID]);
      const deleted = accounts.get('deleted');
      expect(await outcomes([deleted.once('k').ask('deposit', 7), deleted.ask('balance')])).toEqual(
        [7, 0],
      );
      expect(errors).toEqual([]);
    });

    test('is what is written, so that a node of an earlier release can read it', async () => {
      const { store, dump } = await start();
      setClock(RECORDED_AT);
      const { accounts } = openAccounts({ store });
      const ann = accounts.get('ann');
      await outcomes([
        ann.once('first').ask('deposit', 5),
        ann.once('refused').ask('withdraw', 9),
        ann.once('odd').ask('run', () => ODD_ANSWER),
        ann.ask('remindAt', RECORDED_AT + 60_000),
        accounts.get(ODD_ID).ask('note', ODD_ID),
        accounts.get('deleted').once('k').ask('deposit', 7),
        accounts.get('deleted').ask('remove'),
      ]);
      const ids = ['ann', 'deleted', JSON.stringify(ODD_ID).slice(1, -1)];
      const stored = await store.load(ids.map((id) => ({ name: 'account', id })));
      // Versions are random.
      const hideVersions = (text: string) =>
        stored.reduceRight((rest, { entity }, n) => rest.replace(entity!.version, `v${n}`), text);
      const written = (await dump()).map((command) => command.map(hideVersions));
      expect(written).toEqual(recording());
    });
  });
}
