import { expect, onTestFinished, test, vi } from 'vitest';
import * as z from 'zod';
import { ActorSystem, ServiceBuilder } from 'actorwire';
import { Entity, spawnEntities } from 'actorwire/entities';
import { redisBackplane, redisPlacement, redisStore } from 'actorwire/redis';
import { serve, until } from '../support/channel.js';
import { findChromium } from '../support/chromium.js';
import { findRedis, startRedis } from '../support/redis.js';
import type { AccountPage } from './fixtures/account-page.js';
import { bank } from './fixtures/contract.js';
import { openPage, testTelemetry } from './support.js';

declare const account: AccountPage;

const SUITE = 'Two nodes and a browser';
const [chromium, redisServer] = [findChromium(SUITE), findRedis(SUITE)];

class Account extends Entity<Account, number> {
  deposit(amount: number) {
    this.setState(this.state + amount);
    return this.state;
  }
}

async function startNode(url: string) {
  const system = new ActorSystem();
  onTestFinished(() => system.shutdown());
  const accounts = spawnEntities(system, 'account', () => new Account(), {
    state: z.number(),
    initial: () => 0,
    store: redisStore({ url }),
    placement: redisPlacement({ url }),
  });
  const { server } = await serve(bank, {
    backplane: redisBackplane({ url }),
    authenticate: ({ token }) => token,
    identityKey: (user) => user,
    middleware: new ServiceBuilder().concurrencyLimit(1).timeout(20_000),
    streams: { balance: { allow: () => true } },
    requests: {
      async deposit(amount, { peer, requestId }): Promise<number> {
        const balance = await accounts.get(peer.identity).once(requestId).ask('deposit', amount);
        server.stream('balance').broadcast(balance);
        return balance;
      },
    },
  });
  return { server, accounts };
}

test.skipIf(!chromium || !redisServer)(
  'a page has one trace through both nodes, shows in the stats when frozen, and is revoked from the other',
  { timeout: 90_000 },
  async () => {
    const { url } = await startRedis();
    const [near, far] = [await startNode(url), await startNode(url)];
    await far.accounts.get('ann').ask('deposit', 40);
    const page = await openPage(chromium, 'account-page.ts');
    await page.evaluate(
      `import('/page.js').then(({ open }) => void (window.account = open('${near.server.url}')))`,
    );
    await until(() => near.server.stats().watchers.balance === 1);

    const { spans } = testTelemetry();
    // The broadcast has come back through Redis and reached the page before the answer.
    expect(await page.evaluate(() => account.deposit(2))).toEqual([42, 42]);
    const [request] = await page.evaluate(() => account.spans());
    const trace = spans().filter((span) => span.spanContext().traceId === request!.traceId);
    const ids = [request!.id, ...trace.map((span) => span.spanContext().spanId)];
    expect(trace.filter((span) => !ids.includes(span.parentSpanContext?.spanId ?? ''))).toEqual([]);
    expect([...new Set(trace.map(({ name }) => name))].sort()).toEqual([
      'deposit',
      'process Account.deposit',
      'remote deposit',
      'store save',
      'wait Account.deposit',
    ]);

    const devtools = await page.context().newCDPSession(page);
    await devtools.send('Debugger.enable');
    const paused = new Promise((resolve) => devtools.once('Debugger.paused', resolve));
    void devtools.send('Runtime.evaluate', { expression: 'debugger' });
    await paused;
    far.server.stream('balance').broadcast(43);
    await until(() => near.server.stats().peers[0]!.lag > 300);
    await devtools.send('Debugger.resume');
    await until(() => near.server.stats().peers[0]!.lag === 0);

    await far.server.revoke('ann');
    expect(near.server.stats()).toMatchObject({ connected: 0, away: 0 });
    await vi.waitFor(
      async () => expect(await page.evaluate(() => account.closeCode())).toBe('UNAUTHORIZED'),
      10_000,
    );
  },
);
