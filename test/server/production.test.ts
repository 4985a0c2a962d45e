// Runs the recipes of docs/production.md as they are printed there, and checks its table of changes.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import * as z from 'zod';
import {
  ActorwireError,
  defineChannel,
  defineStream,
  type Channel,
  type StreamSchema,
} from 'actorwire';
import {
  codes,
  join,
  proxyTo,
  rawV1,
  serve,
  until,
  upTo,
  watch,
  watchLive,
} from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
mkdirSync(`${ROOT}temp`, { recursive: true });
const folder = mkdtempSync(`${ROOT}temp/production-`);
afterAll(() => rmSync(folder, { recursive: true }));
const page = readFileSync(`${ROOT}docs/production.md`, 'utf8');
for (const [, code, name] of page.matchAll(/```ts\n(\/\/ (\S+)\n[^]*?)```/g)) {
  writeFileSync(`${folder}/${name}`, code!);
}
const [{ fleet }, { startNode }, { removeFromTenant, lockOut }, { alertsOf }] = await Promise.all(
  ['contract', 'node', 'rights', 'alerts'].map((name) => import(`${folder}/${name}.ts`)),
);
type Fleet = Channel<
  z.ZodNever,
  z.ZodNever,
  Record<never, never>,
  { alarms: StreamSchema<z.ZodString, z.ZodString, 'events'> }
>;

describe.skipIf(!findRedis('The production recipes'))('with two nodes', () => {
  async function cluster() {
    const redis = await startRedis();
    const members = new Set(['ann acme', 'ann zenith']);
    const disabled = new Set<string>();
    const accounts = {
      userOf: async (token: string) => (disabled.has(token) ? undefined : token),
      isMember: async (user: string, tenant: string) => members.has(`${user} ${tenant}`),
      removeMember: async (user: string, tenant: string) => members.delete(`${user} ${tenant}`),
      disable: async (user: string) => disabled.add(user),
    };
    const start = async () => {
      const node = await startNode(accounts, redis.url, 0);
      node.errors$.subscribe(() => {});
      onTestFinished(() => node.close());
      return node;
    };
    const [first, second] = [await start(), await start()];
    const balancer = await proxyTo(first.url);
    const ann = await join(balancer.url, fleet as Fleet, { token: () => 'ann' });
    const acme = await watchLive(ann.client.stream('alarms', 'acme'));
    return { redis, accounts, start, first, second, balancer, ann, acme };
  }

  it('a rolling deploy loses nothing', async () => {
    const { start, first, second, balancer, ann, acme } = await cluster();
    let sent = 0;
    const nodes = [first, second];
    for (const index of [0, 1]) {
      const old = nodes[index];
      nodes[index] = await start();
      balancer.retarget(nodes[1].url);
      old.stream('alarms', 'acme').broadcast(`${sent++}`);
      await until(() => acme.values.length === sent);
      const closed = old.close();
      nodes[index].stream('alarms', 'acme').broadcast(`${sent++}`);
      await closed;
      await until(() => acme.values.length === sent);
    }

    expect([acme.values, ann.gaps]).toEqual([upTo(4).map(String), []]);
    expect(balancer.connections).toBe(3);
  });

  it('rights are taken away from the other node', async () => {
    const { accounts, second, ann, acme } = await cluster();
    const zenith = await watchLive(ann.client.stream('alarms', 'zenith'));
    await removeFromTenant(second, accounts, 'ann', 'acme');
    for (const tenant of ['acme', 'zenith']) second.stream('alarms', tenant).broadcast('first');
    await until(() => zenith.values.length);
    await lockOut(second, accounts, 'ann');
    second.stream('alarms', 'zenith').broadcast('second');

    await ann.reaches('closed');
    expect([acme.values, codes(acme.failures)]).toEqual([[], ['UNAUTHORIZED']]);
    expect([zenith.values, ann.client.closeReason?.code]).toEqual([['first'], 'UNAUTHORIZED']);
  });

  it('the alerts are quiet until something goes wrong', async () => {
    const { redis, first } = await cluster();
    const before = first.stats();
    expect(alertsOf(before, first.stats())).toEqual([]);
    const raw = await rawV1(first.url, { token: 'ann' });
    raw.send({ t: 'request', id: 1, name: 'removed' });
    await redis.kill();

    await until(() => alertsOf(before, first.stats()).length === 2);
    expect(alertsOf(before, first.stats())).toEqual([
      'Redis is down',
      'Clients send what the contract refuses',
    ]);
  });
});

it('an old tab meets each change to the contract as the table says', async () => {
  const event = <Schema extends z.ZodType>(schema: Schema) => defineStream({ event: schema });
  const ask = <Input extends z.ZodType>(input: Input) => ({ input, output: z.void() });
  const before = defineChannel({
    streams: {
      addedField: event(z.object({ a: z.int() })),
      addedValue: event(z.enum(['a'])),
      caughtValue: event(z.enum(['a', 'other']).catch('other')),
      renamedField: event(z.object({ a: z.int() })),
      removed: event(z.int()),
    },
    requests: { optional: ask(z.object({})), required: ask(z.object({})), newCode: ask(z.void()) },
  });
  const after = defineChannel({
    streams: {
      addedField: event(z.object({ a: z.int(), b: z.int() })),
      addedValue: event(z.enum(['a', 'b'])),
      caughtValue: event(z.enum(['a', 'b'])),
      renamedField: event(z.object({ b: z.int() })),
    },
    requests: {
      optional: ask(z.object({ a: z.int().optional() })),
      required: ask(z.object({ a: z.int() })),
      newCode: { ...ask(z.void()), errors: { LOCKED: z.int() } },
    },
  });
  const { server } = await serve(after, {
    requests: {
      optional() {},
      required() {},
      newCode: () => Promise.reject(new ActorwireError('LOCKED', 'No.', { data: 1 })),
    },
  });
  const { client } = await join(server.url, before);
  const names = ['addedField', 'addedValue', 'caughtValue', 'renamedField', 'removed'] as const;
  const streams = names.map((name) => watch<unknown>(client.stream(name)));
  await streams[4]!.is('failed');
  server.stream('addedField').broadcast({ a: 1, b: 2 });
  server.stream('addedValue').broadcast('b');
  server.stream('caughtValue').broadcast('b');
  server.stream('renamedField').broadcast({ b: 1 });
  const outcomes = await Promise.all(
    [client.request('optional', {}), client.request('required', {}), client.request('newCode')].map(
      (reply) =>
        reply.then(
          () => 'done',
          (error) => (error as ActorwireError).data ?? (error as ActorwireError).code,
        ),
    ),
  );

  expect(outcomes).toEqual(['done', 'INVALID', 'LOCKED']);
  expect(
    streams.map(({ values, gaps, failures }) => [...values, ...gaps, ...codes(failures)]),
  ).toEqual([[{ a: 1 }], ['invalid'], ['other'], ['invalid'], ['INVALID']]);
});
