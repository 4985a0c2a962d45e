import { Subject } from 'rxjs';
import { expect, expectTypeOf, it, vi } from 'vitest';
import { ActorwireError } from 'actorwire';
import {
  dial,
  fakeClock,
  join,
  proxyTo,
  record,
  serve,
  until,
  watchLive,
} from '../support/channel.js';
import { acme, allOpen, fleet } from '../support/fleet.js';

const vehicle = (id: string, n = 0) => ({ id, n });

it('gives the whole value of each kind of state, and leaves nothing subscribed', async () => {
  const { server } = await serve(fleet);
  const vehicles = server.stream('vehicles', acme);
  for (let i = 0; i < 3000; i++) vehicles.broadcast(vehicle(`v${i}`));
  server.stream('vehicle', 'v1').broadcast(vehicle('v1', 5));
  const watchers = record(vehicles.presence());
  const { client } = dial(server.url, fleet);

  const all = await client.stream('vehicles', acme).snapshot();
  expectTypeOf(all.get('v1')?.n).toEqualTypeOf<number | undefined>();
  expect(all.size).toBe(3000);
  expect(await client.stream('vehicle', 'v1').snapshot()).toEqual(vehicle('v1', 5));
  expect(await client.stream('vehicle', 'v2').snapshot()).toBeUndefined();
  await until(() => watchers.at(-1)?.length === 0);
  expectTypeOf(client.stream('alarms', acme)).not.toHaveProperty('snapshot');
});

it('asks the server afresh each time, unless the client is watching', async () => {
  const allow = vi.fn(() => true);
  const { server } = await serve(fleet, { streams: { vehicle: { allow } } });
  const { client } = await join(server.url, fleet);
  const stream = client.stream('vehicle', 'v1');
  for (const n of [1, 2, 3]) {
    server.stream('vehicle', 'v1').broadcast(vehicle('v1', n));
    expect(await stream.snapshot()).toEqual(vehicle('v1', n));
  }
  const watched = await watchLive(stream);
  expect(await stream.snapshot()).toEqual(vehicle('v1', 3));
  expect(allow).toHaveBeenCalledTimes(4);
  server.stream('vehicle', 'v1').broadcast(vehicle('v1', 4));
  await until(() => watched.values.at(-1)?.n === 4);
});

it('never gives a value that is stale', async () => {
  const { server } = await serve(fleet);
  const proxy = await proxyTo(server.url);
  const { client } = await join(proxy.url, fleet);
  const stream = client.stream('vehicle', 'v1');
  server.stream('vehicle', 'v1').broadcast(vehicle('v1', 1));
  const watched = await watchLive(stream);
  proxy.goOffline();
  await watched.is('stale');
  const snapshot = stream.snapshot().then();
  server.stream('vehicle', 'v1').broadcast(vehicle('v1', 2));
  proxy.goOnline();
  expect(await snapshot).toEqual(vehicle('v1', 2));
});

it('fails with the refusal of the stream, and may ask again', async () => {
  let isAllowed = false;
  const { server } = await serve(fleet, { streams: { vehicles: { allow: () => isAllowed } } });
  const { client, errors } = await join(server.url, fleet);
  const stream = client.stream('vehicles', acme);
  await expect(stream.snapshot()).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  isAllowed = true;
  expect(await stream.snapshot()).toEqual(new Map());
  expect(errors).toEqual([]);
});

it('fails when the client is refused or closed, before or after', async () => {
  const authenticate = ({ token }: { token: string | undefined }) => {
    if (!token) throw new ActorwireError('UNAUTHORIZED', 'Log in.');
    return token;
  };
  const { server } = await serve(fleet, { authenticate, streams: allOpen });
  const refused = dial(server.url, fleet).client;
  const closed = dial(server.url, fleet, { token: () => 'a' }).client;
  const pending = closed.stream('vehicles', acme).snapshot().then();
  void closed.close();
  await expect(pending).rejects.toMatchObject({ code: 'CLOSED' });
  await expect(closed.stream('vehicle', 'v1').snapshot()).rejects.toMatchObject({ code: 'CLOSED' });
  for (const id of ['v1', 'v2']) {
    const snapshot = refused.stream('vehicle', id).snapshot();
    await expect(snapshot).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  }
});

it('gives up at offlineTimeout or at a signal, and stops watching', async () => {
  fakeClock();
  const source = () => new Subject<never>();
  const { server } = await serve(fleet, { streams: { vehicle: { source } } });
  const watchers = record(server.stream('vehicle', 'v1').presence());
  const { client } = await join(server.url, fleet, { offlineTimeout: 3000 });
  const stream = client.stream('vehicle', 'v1');
  const aborter = new AbortController();
  const outcomes = Promise.allSettled([
    stream.snapshot(),
    stream.snapshot().with({ signal: aborter.signal }),
  ]);
  await until(() => watchers.at(-1)?.length === 1);
  aborter.abort('enough');
  vi.advanceTimersByTime(3000);
  expect(await outcomes).toMatchObject([{ reason: { code: 'TIMEOUT' } }, { reason: 'enough' }]);
  await until(() => watchers.at(-1)?.length === 0);
});
