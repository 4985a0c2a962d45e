import { expect, it } from 'vitest';
import { watchOf } from '../../src/react/watch.js';
import { join, nextTurn, serve, until } from '../support/channel.js';
import { garage } from './contract.js';

it('a chart that is back just after its client has left the stream has the history once', async () => {
  const tenant = { tenant: 'a' };
  const { server } = await serve(garage);
  const { client } = await join(server.url, garage);
  for (const n of [1, 2]) server.stream('speed', tenant).broadcast(n);
  const watch = watchOf(client.stream('speed', tenant))!;
  const stop = watch.start(() => {});
  await until(() => watch.last(9).length === 2);
  // Another subscriber that leaves first brings the client's task forward.
  client.stream('alarms', tenant).subscribe().unsubscribe();
  const turn = nextTurn();
  stop();
  await turn;
  watch.start(() => {});
  await until(() => watch.result.status === 'live');
  server.stream('speed', tenant).broadcast(3);

  await until(() => watch.last(1)[0] === 3);
  expect(watch.last(9)).toEqual([1, 2, 3]);
});
