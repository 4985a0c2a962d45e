import { expect, it } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import { MemoryLink } from 'actorwire/testing';
import { advance, newCluster, settle, useFakeClock } from '../../entities/support.js';
import { dial, record, serve, watch } from '../../support/channel.js';

const bank = defineChannel({
  streams: { account: defineStream({ state: z.object({ balance: z.number() }) }) },
});

it("a stream of an entity's states is stale while its node is cut off from the owner", async () => {
  useFakeClock();
  const cluster = newCluster();
  const [owner, edge] = [await cluster.addNode(), await cluster.addNode()];
  await owner.accounts.get('ann').ask('deposit', 1);
  const link = new MemoryLink();
  const source = () => edge.accounts.get('ann').watch();
  await serve(bank, { server: link.server, streams: { account: { source } } });
  const account = dial(link.url, bank, { createSocket: link.createSocket }).client.stream(
    'account',
  );
  const [{ statuses }, states] = [watch(account), record(account.latest$)];
  await settle();
  expect(statuses).toEqual(['loading', 'live']);

  edge.network.isCut = true;
  await owner.accounts.get('ann').ask('deposit', 4);
  await advance(7000);
  expect([statuses.at(-1), states.at(-1)]).toEqual(['stale', { balance: 1 }]);
  edge.network.isCut = false;
  await advance(10_000);
  expect([statuses.slice(2), states.at(-1)]).toEqual([['stale', 'live'], { balance: 5 }]);
});
