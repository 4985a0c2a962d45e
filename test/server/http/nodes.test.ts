import { expect, it, onTestFinished } from 'vitest';
import * as z from 'zod';
import { ActorSystem, defineChannel, defineStream } from 'actorwire';
import { Entity, spawnEntities } from 'actorwire/entities';
import { memoryBackplane } from '../../sim/cluster/driver.js';
import { MemoryServer } from '../../sim/cluster/server.js';
import { directWay } from '../../sim/cluster/way.js';
import { serve, until } from '../../support/channel.js';
import { caller, failed } from './support.js';

const bank = defineChannel({
  streams: { total: defineStream({ state: z.number() }) },
  requests: {
    pay: { input: z.number(), output: z.number(), idempotent: true },
    wait: { input: z.void(), output: z.void() },
  },
});

class Account extends Entity<Account, number> {
  pay(amount: number) {
    this.setState(this.state + amount);
    return this.state;
  }
}

async function twoNodes() {
  const shared = new MemoryServer(() => Date.now());
  const system = new ActorSystem();
  onTestFinished(() => system.shutdown());
  const accounts = spawnEntities(system, 'account', () => new Account(), {
    state: z.number(),
    initial: () => 0,
  });
  const signals: AbortSignal[] = [];
  const start = async () => {
    // Each answer of the shared server is slower than a call by HTTP.
    const { dial } = directWay();
    const slowly: typeof dial = (onClosed) => {
      const pipe = dial(onClosed);
      return { ...pipe, toNode: (task) => void setTimeout(() => pipe.toNode(task), 20) };
    };
    const { server } = await serve(bank, {
      http: true,
      backplane: memoryBackplane(shared, slowly),
      authenticate: ({ token }) => token,
      identityKey: (name) => name,
      streams: { total: { allow: () => true } },
      requests: {
        pay: async (amount, { requestId }): Promise<number> => {
          const total = await accounts.get('a').once(requestId).ask('pay', amount);
          server.stream('total').broadcast(total);
          return total;
        },
        wait: (_, { signal }) => new Promise<void>(() => signals.push(signal)),
      },
    });
    return { server, ...caller(server.url, 'ann') };
  };
  return { one: await start(), two: await start(), signals };
}

it('a call that is made again on another node takes effect once', async () => {
  const { one, two } = await twoNodes();
  const pay = async ({ post }: typeof one, key: string) =>
    (await post('pay', 5, { 'idempotency-key': key })).body;
  expect([await pay(one, 'a'), await pay(two, 'a'), await pay(two, 'b')]).toEqual([5, 5, 10]);
});

it('an answer waits until the backplane has returned its broadcast', async () => {
  const { one } = await twoNodes();
  await one.post('pay', 5);
  expect((await one.get('total')).body).toBe(5);
});

it('a revoke ends a call on another node', async () => {
  const { one, two, signals } = await twoNodes();
  const answer = one.post('wait');
  await until(() => signals.length);
  await two.server.revoke('ann');
  expect(signals[0]!.aborted).toBe(true);
  expect(await answer).toEqual(failed(401, 'UNAUTHORIZED'));
});
