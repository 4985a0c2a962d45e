import { filter, firstValueFrom } from 'rxjs';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { connect } from 'actorwire';
import { heating } from './contract.js';
import { usersByToken } from './login.js';
import { startServer } from './server.js';

const { channel, close } = await startServer(0, ':memory:');
afterAll(close);

function connectAs(name: string, tenant: string) {
  usersByToken.set(name, { name, tenant });
  const client = connect(channel.url, heating, { token: () => name });
  onTestFinished(() => client.close());
  return client;
}

test('a colleague sees a new target', async () => {
  const office = connectAs('ann', 'acme').stream('rooms', { tenant: 'acme' }).latestOf('office');
  const changed = firstValueFrom(office.pipe(filter((room) => room?.target === 23)));
  await connectAs('ada', 'acme').request('setTarget', { room: 'office', target: 23 });
  expect(await changed).toEqual({ name: 'office', target: 23 });
});

test('another tenant is refused', async () => {
  const rooms = connectAs('bob', 'globex').stream('rooms', { tenant: 'acme' });
  await expect(firstValueFrom(rooms)).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
});
