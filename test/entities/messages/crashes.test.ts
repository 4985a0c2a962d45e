/* Real processes move money by saved messages and timers, while they are killed and frozen. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { findPostgres, startPostgres } from '../../support/postgres.js';
import { findRedis, startRedis } from '../../support/redis.js';
import type { StoreOptions } from '../fixtures/open-store.js';
import type { Report } from '../fixtures/transfers-node.js';
import { useProgram } from '../processes.js';
import { eventually, upTo } from '../support.js';

const PATIENCE = 60_000;
const PURSES = 12;
const hasRedis = findRedis('Transfers on several nodes');
const postgresPrograms = findPostgres('Transfers on several nodes');
const { startNode, pathOf } = useProgram<StoreOptions>('transfers-node');

const sourceOf = (n: number) => `p${n % PURSES}`;
const targetOf = (n: number) => `p${Math.floor(n / 5) % PURSES}`;

async function startBank(options: StoreOptions) {
  const node = await startNode(options);
  const calls = new Map<number, (answer: { value?: unknown; error?: string }) => void>();
  let ids = 0;
  node.child.on('error', () => {});
  node.child.on('message', (answer: { id: number }) => calls.get(answer.id)?.(answer as object));
  const ended = node.exited.then(() => Promise.reject(new Error('The node ended.')));
  ended.catch(() => {});
  const request = <T>(...args: unknown[]) => {
    const answer = new Promise<T>((resolve, reject) => {
      calls.set(++ids, ({ value, error }) =>
        error ? reject(new Error(error)) : resolve(value as T),
      );
      node.child.send([ids, ...args]);
    });
    return Promise.race([answer, ended]);
  };
  return { ...node, request };
}

type Bank = Awaited<ReturnType<typeof startBank>>;

/** Begins one transfer after another through each place of `nodes`, and repeats one until it is answered. */
function keepTransferring(nodes: Bank[]) {
  const answered = nodes.map(() => 0);
  let [count, isOver] = [0, false];
  onTestFinished(() => void (isOver = true));
  const callers = upTo(3 * nodes.length).map(async (caller) => {
    const place = caller % nodes.length;
    while (!isOver) {
      const n = ++count;
      await eventually(
        () => nodes[place]!.request('transfer', n, sourceOf(n), targetOf(n)),
        PATIENCE,
      );
      answered[place]!++;
    }
  });
  return {
    async flow(...places: number[]) {
      const goals = answered.map((sum) => sum + 15);
      const isBehind = (place: number) => answered[place]! < goals[place]!;
      await eventually(() => expect(places.filter(isBehind)).toEqual([]), PATIENCE);
    },
    async stop() {
      isOver = true;
      await Promise.all(callers);
      return upTo(count).map((n) => n + 1);
    },
  };
}

function expectEachOnce({ all, timers, even, parked }: Report, transfers: readonly number[]) {
  const steps = all.flatMap(({ id, state }) => state.steps.map((step) => `${id} ${step}`));
  const expected = transfers.flatMap((n) => {
    const [from, to] = [sourceOf(n), targetOf(n)];
    const own = [`debit ${n}`, `send ${n} to ${to}`, `end ${n}`].map((step) => `${from} ${step}`);
    return [...own, `${to} receive ${n} from ${from}`];
  });
  expect(steps.toSorted()).toEqual(expected.toSorted());
  expect(all.reduce((sum, { state }) => sum + state.balance, 0)).toBe(0);
  const numbersOf = (pattern: string) =>
    steps.flatMap((step) => new RegExp(`^${pattern}$`).exec(step)?.[1] ?? []);
  for (const { id: from } of all) {
    for (const { id: to } of all)
      expect(numbersOf(`${to} receive (\\d+) from ${from}`)).toEqual(
        numbersOf(`${from} send (\\d+) to ${to}`),
      );
  }
  expect([timers.filter(Boolean), parked]).toEqual([[], []]);
  expect(even).toBe(all.filter(({ state }) => state.steps.length % 2 === 0).length);
}

for (const store of ['SQLite', 'Postgres', 'Redis']) {
  test.skipIf(!hasRedis || (store === 'Postgres' && !postgresPrograms))(
    `on ${store}, the sum is kept and each step is made once and in order`,
    { timeout: 180_000 },
    async () => {
      const postgres = store === 'Postgres' ? await startPostgres(postgresPrograms!) : undefined;
      onTestFinished(() => postgres?.close());
      const options = {
        sqlite: store === 'SQLite' ? pathOf('purses.db') : undefined,
        postgres: postgres?.url,
        redis: (await startRedis()).url,
        leaseTimeout: 1200,
      };
      const nodes = [await startBank(options), await startBank(options)];
      const transfers = keepTransferring(nodes);
      await transfers.flow(0, 1);
      for (const place of [0, 1]) {
        await nodes[place]!.kill();
        nodes[place] = await startBank(options);
        await transfers.flow(0, 1);
      }

      nodes[0]!.child.kill('SIGSTOP');
      // A process that is frozen in a transaction of SQLite keeps every other from writing.
      await Promise.race([
        transfers.flow(1),
        ...(options.sqlite ? [sleep(2 * options.leaseTimeout)] : []),
      ]);
      nodes[0]!.child.kill('SIGCONT');
      await transfers.flow(0, 1);

      // No node is left that knows of the last messages, so only a sweep can find them.
      const begun = await transfers.stop();
      await Promise.all(nodes.map(({ kill }) => kill()));
      const last = await startBank(options);
      const report = await eventually(async () => {
        const report = await last.request<Report>('report');
        const ended = report.all.flatMap(({ state }) =>
          state.steps.filter((step) => /^end/.test(step)),
        );
        expect(ended.length).toBeGreaterThanOrEqual(begun.length);
        return report;
      }, PATIENCE);
      expectEachOnce(report, begun);
    },
  );
}
