/* Real clients make deposits without pause while real processes are killed and frozen. */
import { connect, type ActorwireError } from 'actorwire';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { findPostgres, startPostgres } from '../support/postgres.js';
import { findRedis, freePort, startRedis } from '../support/redis.js';
import { bank, type BankOptions } from './fixtures/bank.js';
import { useProgram } from './processes.js';
import { collect, eventually, upTo } from './support.js';

const PATIENCE = 60_000;
const hasRedis = findRedis('Entities on three nodes');
const postgresPrograms = findPostgres('Entities on three nodes');
const { startNode, pathOf } = useProgram<BankOptions>('bank-node');

/** A client that tries the next port whenever it has lost its connection. */
function connectTo(ports: readonly number[]) {
  let attempts = 0;
  const client = connect('ws://127.0.0.1', bank, {
    backoff: { initial: 5, max: 50 },
    createSocket: (_, protocols) =>
      new WebSocket(`ws://127.0.0.1:${ports[attempts++ % ports.length]}`, protocols),
  });
  client.errors$.subscribe(() => {});
  onTestFinished(() => client.close());
  return client;
}

type Client = ReturnType<typeof connectTo>;

/** Each client makes one deposit after another to each account. */
function keepDepositing(clients: readonly Client[], ids: readonly string[]) {
  const failures = new Set<string>();
  let isOver = false;
  const lanes = clients.flatMap((client) => ids.map((id) => ({ client, id, count: 0, total: 0 })));
  const running = lanes.map(async (lane) => {
    while (!isOver) {
      const amount = 1 + (lane.count % 7);
      await lane.client.request('deposit', { id: lane.id, amount }).then(
        () => (lane.count++, (lane.total += amount)),
        (error) => failures.add((error as ActorwireError).code),
      );
    }
  });
  onTestFinished(() => void (isOver = true));
  const answered = () =>
    ids.map((id) => lanes.reduce((sum, lane) => sum + (lane.id === id ? lane.total : 0), 0));
  return {
    failures,
    answered,
    /** Waits until these clients have had more answers from every account. */
    async flow(through = clients) {
      const watched = lanes.filter(({ client }) => through.includes(client));
      const goals = watched.map(({ count }) => count + 3);
      await eventually(
        () => expect(watched.filter(({ count }, n) => count < goals[n]!)).toHaveLength(0),
        PATIENCE,
      );
    },
    async stop() {
      isOver = true;
      await Promise.all(running);
      return answered();
    },
  };
}

const balancesAt = (client: Client, ids: readonly string[]) =>
  Promise.all(ids.map((id) => client.request('balance', id)));

test(
  'every account equals its answered deposits after twenty SIGKILLs',
  { timeout: 180_000 },
  async () => {
    const options = { port: await freePort(), sqlite: pathOf('bank.db') };
    const ids = ['ann', 'bob', 'cy', 'di'];
    let node = await startNode(options);
    const clients = upTo(3).map(() => connectTo([options.port]));
    const shown = collect(clients[0]!.stream('account', 'ann'));
    const deposits = keepDepositing(clients, ids);
    for (let kills = 0; kills < 20; kills++) {
      await deposits.flow();
      await node.kill();
      node = await startNode(options);
    }
    const answered = await deposits.stop();
    expect(deposits.failures).toEqual(new Set());
    expect(await balancesAt(clients[0]!, ids)).toEqual(answered);
    await eventually(() => expect(shown.values.at(-1)?.balance).toBe(answered[0]));
    const balances = shown.values.map(({ balance }) => balance);
    expect(balances).toEqual(balances.toSorted((a, b) => a - b));

    node.child.disconnect();
    expect(await node.exited).toEqual([0, null]);
  },
);

for (const store of ['Redis', 'Postgres']) {
  const name = `so it does on three nodes and ${store}, with one killed, one frozen and Redis restarted`;
  test.skipIf(!hasRedis || (store === 'Postgres' && !postgresPrograms))(
    name,
    { timeout: 180_000 },
    async () => {
      const redis = await startRedis('--appendonly', 'yes', '--appendfsync', 'always');
      const postgres = store === 'Postgres' ? await startPostgres(postgresPrograms!) : undefined;
      onTestFinished(() => postgres?.close());
      const ports = await Promise.all(upTo(3).map(freePort));
      const options = { redis: redis.url, postgres: postgres?.url, leaseTimeout: 2000 };
      const [killed, frozen, spared] = await Promise.all(
        ports.map((port) => startNode({ ...options, port })),
      );
      const [onKilled, onFrozen, onSpared] = [[0, 2], [1], [2]].map((nodes) =>
        connectTo(nodes.map((n) => ports[n]!)),
      ) as [Client, Client, Client];
      const clients = [onKilled, onFrozen, onSpared];
      // Each node becomes the owner of two accounts, by asking first.
      const ids = ['a', 'b', 'c', 'd', 'e', 'f'];
      await Promise.all(ids.map((id, n) => clients[n % 3]!.request('balance', id)));
      const shown = ids.map((id) => collect(onSpared.stream('account', id)));
      const deposits = keepDepositing(clients, ids);
      await deposits.flow();

      await killed!.kill();
      await deposits.flow();

      frozen!.child.kill('SIGSTOP');
      await deposits.flow([onKilled, onSpared]);
      const [before, readWhileFrozen] = [deposits.answered(), balancesAt(onFrozen, ids)];
      await deposits.flow([onKilled, onSpared]);
      frozen!.child.kill('SIGCONT');
      expect((await readWhileFrozen).filter((balance, n) => balance < before[n]!)).toEqual([]);
      await deposits.flow();
      expect(deposits.failures).toEqual(new Set());

      await redis.restart();
      await deposits.flow();
      const answered = await deposits.stop();
      expect([...deposits.failures].filter((code) => code !== 'UNAVAILABLE')).toEqual([]);
      for (const client of clients) expect(await balancesAt(client, ids)).toEqual(answered);
      await eventually(() =>
        expect(shown.map(({ values }) => values.at(-1)?.balance)).toEqual(answered),
      );

      for (const node of [frozen!, spared!]) {
        node.child.disconnect();
        expect(await node.exited).toEqual([0, null]);
      }
    },
  );
}
