import { setTimeout as sleep } from 'node:timers/promises';
import { Actor, ActorSystem } from 'actorwire';
import { Entity, spawnEntities, sqliteStore } from 'actorwire/entities';
import Database from 'libsql';
import * as z from 'zod';
import { check } from '../lib/check.js';
import { memory } from '../lib/meter.js';
import { perSecond, runCallers } from '../lib/timing.js';

let running = 0;
let role;

class Account extends Entity {
  started() {
    running++;
  }
  stopped() {
    running--;
  }
  deposit(amount) {
    this.setState({ ...this.state, balance: this.state.balance + amount });
    return this.state.balance;
  }
  plus(n) {
    return this.state.balance + n;
  }
  whoGot(n) {
    return `${role} ${n}`;
  }
}

const initial = (owner) => ({ owner, balance: 0 });

function spawnAccounts(options) {
  const state = z.object({ owner: z.string(), balance: z.int() });
  return spawnEntities(new ActorSystem(), 'account', () => new Account(), {
    state,
    initial,
    ...options,
  });
}

function openDatabase(file) {
  const database = new Database(file);
  database.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL');
  return database;
}

const LEDGERS = {
  actorwire(database) {
    const accounts = spawnAccounts({ store: sqliteStore(database) });
    return {
      deposit: (id) => accounts.get(id).ask('deposit', 1),
      total: "SELECT sum(data ->> '$.state.balance') AS total FROM actorwire_entities",
    };
  },

  'a transaction for each call'(database) {
    database.exec('CREATE TABLE accounts (id TEXT PRIMARY KEY, data TEXT NOT NULL)');
    const save = database.prepare(
      'INSERT INTO accounts VALUES (?, ?) ON CONFLICT DO UPDATE SET data = excluded.data',
    );
    const states = new Map();
    return {
      async deposit(id) {
        const old = states.get(id) ?? initial(id);
        const state = { ...old, balance: old.balance + 1 };
        save.run(id, JSON.stringify(state));
        states.set(id, state);
        return state.balance;
      },
      total: "SELECT sum(data ->> '$.balance') AS total FROM accounts",
    };
  },
};

export async function saved(contender, file, size) {
  const ledger = LEDGERS[contender](openDatabase(file));
  const ids = Array.from({ length: size.ids }, (_, n) => `account ${n}`);
  const balances = ids.map(() => 0);
  const { rate, total } = await runCallers(size, async (caller) => {
    const index = caller % ids.length;
    const expected = ++balances[index];
    check('Balance', await ledger.deposit(ids[index]), expected);
    return 1;
  });
  check('Saved total', openDatabase(file).prepare(ledger.total).get().total, total);
  return rate;
}

export function read(contender, timing) {
  class Plain extends Actor {
    state = initial('a');
    plus(n) {
      return this.state.balance + n;
    }
  }
  const accounts = contender === 'actorwire' && spawnAccounts();
  const plain = new ActorSystem().spawn(() => new Plain());
  const ask = accounts ? (n) => accounts.get('a').ask('plus', n) : (n) => plain.ask('plus', n);
  return perSecond(timing, async () => {
    for (let n = 0; n < 1000; n++) check('Answer', await ask(n), n);
    return 1000;
  });
}

let askOwner;

export async function join(contender, url, ownRole) {
  role = ownRole;
  if (contender === 'actorwire') {
    const { redisPlacement } = await import('actorwire/redis');
    const accounts = spawnAccounts({ placement: redisPlacement({ url }) });
    askOwner = (n) => accounts.get('a').ask('whoGot', n);
    // The owner joins first, so its call claims the entity.
    return check('Answer', await askOwner(0), 'owner 0');
  }
  const { Server } = await import('socket.io');
  const { createAdapter } = await import('@socket.io/redis-adapter');
  const { createClient } = await import('redis');
  // Redis ends before this process does. Losing it sooner shows as a missing answer.
  const connect = () =>
    createClient({ url, RESP: 2 })
      .on('error', () => {})
      .connect();
  const [publisher, subscriber] = await Promise.all([connect(), connect()]);
  const io = new Server({ adapter: createAdapter(publisher, subscriber) });
  io.on('whoGot', (n, answer) => answer(`${role} ${n}`));
  askOwner = async (n) => (await io.serverSideEmitWithAck('whoGot', n))[0];
  await subscriber.ping();
}

export async function callOwner(size) {
  let calls = 0;
  const { rate } = await runCallers(size, async () => {
    const n = calls++;
    check('Answer', await askOwner(n), `owner ${n}`);
    return 1;
  });
  return rate;
}

export async function idle(file, { ids }) {
  const accounts = spawnAccounts({ store: sqliteStore(openDatabase(file)), idleTimeout: 500 });
  const heapAfter = async (group, count) => {
    for (let first = 0; first < count; first += 100) {
      const calls = Array.from({ length: 100 }, (_, n) =>
        accounts.get(`${group} ${first + n}`).ask('deposit', 1),
      );
      for (const balance of await Promise.all(calls)) check('Balance', balance, 1);
    }
    while (running > 0) await sleep(50);
    return (await memory()).heapUsed;
  };
  const before = await heapAfter('warm-up', ids / 10);
  const after = await heapAfter('measured', ids);
  const mib = (bytes) => (bytes / 2 ** 20).toFixed(2);
  return { value: after / before, note: `${mib(before)} MiB before, ${mib(after)} MiB after` };
}
