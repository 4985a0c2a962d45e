/* The decisions about leases and joining again, on the placement in memory and a fake clock. */
import { expect, onTestFinished, test, vi } from 'vitest';
import type { PlacementSession } from '../../../src/entities/cluster/placement.js';
import { advance, deferred, settle, useFakeClock } from '../../entities/support.js';
import { memoryPlacement } from './placement-driver.js';
import { PlacementServer } from './placement-server.js';
import { instantNetwork } from './placement-support.js';

function startServer() {
  useFakeClock();
  return new PlacementServer(() => Date.now());
}

async function join(server: PlacementServer, { timeout = 5000, left = Promise.resolve() } = {}) {
  const network = instantNetwork();
  const news: string[] = [];
  const node = { network, news, session: undefined as unknown as PlacementSession, live: [''] };
  const cancel = memoryPlacement(server, network.dial, { timeout }).join('n', {
    joined: (session) => void ((node.session = session), news.push('joined')),
    left: () => (news.push('left'), left),
    received: (text) => void news.push(text),
    checkNodes: () => (live) => (node.live = [...live]),
    report: ({ code }) => void news.push(code),
  });
  onTestFinished(cancel);
  await settle();
  return Object.assign(node, { cancel });
}

test('the entities of a dead node are inherited for ten minutes, and forgotten within twenty', async () => {
  const server = startServer();
  const [a, b] = [await join(server), await join(server)];
  await a.session.claim(['x', 'y'], 't');
  a.cancel();
  await advance(600_000);
  expect(b.live).toEqual([b.session.node]);
  expect(await b.session.claim(['x'], 't')).toMatchObject([{ isInherited: true }]);
  await advance(600_000);
  expect([...server.snapshot().get('n')!.owners.keys()]).toEqual(['x']);
});

test('asking about a lease that has run out changes nothing, and checking it ends the session', async () => {
  const a = await join(startServer());
  vi.setSystemTime(Date.now() + 5400);
  expect([a.session.holdsLease(), a.news]).toEqual([false, ['joined']]);
  a.session.checkLease();
  expect(a.news).toEqual(['joined', 'left']);
});

test('a node that is cut off ends its session before its lease ends, though no one asks', async () => {
  const a = await join(startServer(), { timeout: 60_000 });
  a.network.isCut = true;
  await advance(5300);
  expect(a.news).toEqual(['joined']);
  await advance(200);
  expect(a.news).toEqual(['joined', 'left', 'UNAVAILABLE']);
});

test('a node reports each outage once, and joins again only after its writes have ended', async () => {
  const server = startServer();
  const writes = deferred();
  const a = await join(server, { left: writes.promise });
  server.restart();
  await advance(5000);
  expect(a.news).toEqual(['joined', 'left', 'UNAVAILABLE']);
  writes.resolve();
  await advance(100);
  expect(await a.session.claim(['x'], 't')).toMatchObject([{ isInherited: true }]);
  server.stop();
  await advance(20_000);
  server.start();
  await advance(1000);
  expect(a.news.slice(3)).toEqual(['joined', 'left', 'UNAVAILABLE', 'joined']);
});

test.each(['joined', 'away'])('nothing is left of a node that was %s', async (state) => {
  const server = startServer();
  const a = await join(server);
  if (state === 'away') server.stop();
  await advance(2000);
  a.cancel();
  await settle();
  expect([vi.getTimerCount(), server.connectionCount]).toEqual([0, 0]);
});
