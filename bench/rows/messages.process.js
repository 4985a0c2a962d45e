import { EventEmitter } from 'node:events';
import { ActorSystem } from 'actorwire';
import { Entity, postgresStore, spawnEntities } from 'actorwire/entities';
import pg from 'pg';
import { filter, firstValueFrom } from 'rxjs';
import * as z from 'zod';
import { check, crash, Tally } from '../lib/check.js';
import { perSecond, runCallers } from '../lib/timing.js';

// It was the fastest of 4, 10, 30, 60 and 85 on two cores.
const GRAPHILE_WORKERS = 30;

const upTo = (count) => Array.from({ length: count }, (_, n) => n);

// Postgres ends before this process does. Losing it sooner shows as a missing result.
const newPool = (url) => new pg.Pool({ connectionString: url }).on('error', () => {});

async function selectNumber(url, sql) {
  const pool = newPool(url);
  const { rows } = await pool.query({ text: sql, rowMode: 'array' });
  await pool.end();
  return Number(rows[0][0]);
}

function openEntities(url, factory) {
  const system = new ActorSystem();
  system.errors$.subscribe(crash);
  const options = { state: z.int(), initial: () => 0, store: postgresStore(newPool(url)) };
  return { system, entities: spawnEntities(system, 'bench', factory, options) };
}

/** Each flow adds 1, 2 and 3 to its input, and saves the sum after each step. */
const FLOWS = {
  actorwire(url) {
    class Flow extends Entity {
      step(number, sum) {
        this.setState(sum + number);
        if (number < 3) this.ctx.send(entities.get(this.id), 'step', number + 1, this.state);
      }
    }
    const { system, entities } = openEntities(url, () => new Flow());
    return {
      async run(input) {
        const flow = entities.get(`flow ${input}`);
        await flow.ask('step', 1, input);
        return firstValueFrom(flow.watch().pipe(filter((sum) => sum > input + 3)));
      },
      ended:
        "SELECT count(*) FROM actorwire_entities WHERE (data::json ->> 'state')::int = substr(id, 6)::int + 6",
      close: () => system.shutdown(),
    };
  },

  async DBOS(url) {
    const { DBOS } = await import('@dbos-inc/dbos-sdk');
    const run = DBOS.registerWorkflow(
      async (input) => {
        let sum = input;
        for (const number of [1, 2, 3])
          sum = await DBOS.runStep(async () => sum + number, { name: `step ${number}` });
        return sum;
      },
      { name: 'flow' },
    );
    const quiet = { enableOTLP: false, runAdminServer: false, logLevel: 'error' };
    DBOS.setConfig({ name: 'bench', systemDatabaseUrl: url, ...quiet });
    await DBOS.launch();
    return {
      run,
      ended: "SELECT count(*) FROM dbos.workflow_status WHERE status = 'SUCCESS'",
      close: () => DBOS.shutdown(),
    };
  },
};

export async function flows(contender, url, size) {
  const { run, ended, close } = await FLOWS[contender](url);
  let inputs = 0;
  const { rate, total } = await runCallers(size, async () => {
    const input = inputs++;
    check('Result', await run(input), input + 6);
    return 1;
  });
  await close();
  check('Flows that ended', await selectNumber(url, ended), total);
  return rate;
}

/** `send` saves numbers for one receiver in one transaction. `drained` waits until all are done and deleted. */
const QUEUES = {
  actorwire(url, receive) {
    class Party extends Entity {
      send(receiver, numbers) {
        for (const n of numbers) this.ctx.send(entities.get(String(receiver)), 'take', n);
      }
      take(n) {
        receive(Number(this.id), n);
        this.setState(n);
      }
    }
    const { system, entities } = openEntities(url, () => new Party());
    return {
      send: (receiver, numbers) => entities.get(`to ${receiver}`).ask('send', receiver, numbers),
      drained: () => system.settled(),
      left: 'SELECT count(*) FROM actorwire_messages',
      close: () => system.shutdown(),
    };
  },

  async 'graphile-worker'(url, receive) {
    const { run, makeWorkerUtils, Logger } = await import('graphile-worker');
    const completed = new Tally();
    const runner = await run({
      connectionString: url,
      maxPoolSize: GRAPHILE_WORKERS,
      concurrency: GRAPHILE_WORKERS,
      noHandleSignals: true,
      logger: new Logger(() => () => {}),
      events: new EventEmitter().on('job:complete', () => completed.add()).on('job:error', crash),
      taskList: { take: ({ receiver, n }) => receive(receiver, n) },
    });
    const utils = await makeWorkerUtils({ connectionString: url });
    return {
      // Jobs of one queue run in the order of their times, so each has its own, in the past.
      send: (receiver, numbers) =>
        utils.addJobs(
          numbers.map((n) => ({
            identifier: 'take',
            payload: { receiver, n },
            queueName: `queue ${receiver}`,
            runAt: new Date(n),
          })),
        ),
      drained: (total) => completed.reach(total),
      left: 'SELECT count(*) FROM graphile_worker.jobs',
      close: () => Promise.all([runner.stop(), utils.release()]),
    };
  },
};

export async function queues(contender, url, { receivers, each, ...timing }) {
  const next = upTo(receivers).fill(0);
  const received = new Tally();
  const { send, drained, left, close } = await QUEUES[contender](url, (receiver, n) => {
    check('Order', n, next[receiver]++);
    received.add();
  });
  let rounds = 0;
  const rate = await perSecond(timing, async () => {
    const numbers = upTo(each).map((n) => rounds * each + n);
    const total = ++rounds * each * receivers;
    await Promise.all(upTo(receivers).map((receiver) => send(receiver, numbers)));
    await received.reach(total);
    await drained(total);
    return each * receivers;
  });
  await close();
  check('Messages left', await selectNumber(url, left), 0);
  return rate;
}
