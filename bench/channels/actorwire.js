import { connect, defineChannel } from 'actorwire';
import { StatusWs } from 'actorwire/node';
import { filter, firstValueFrom } from 'rxjs';
import { crash } from '../lib/check.js';
import { add, Command, Status } from './schemas.js';

const contract = { toClient: Status, toServer: Command, requests: { add } };
export const events = defineChannel(contract);
export const states = defineChannel({ ...contract, key: (status) => status.name });

/** A server that fails the run on any error, a throttled peer included. */
export async function listen(channel, limits) {
  const requests = { add: ({ a, b }) => a + b };
  const server = await StatusWs.listen(channel, { port: 0, requests, ...limits });
  server.errors$.subscribe(crash);
  return server;
}

/** An open client that fails the run on any error, lost connection or gap. */
export async function dial(url, channel, onMessage) {
  const client = connect(url, channel);
  if (onMessage) client.messages$.subscribe(onMessage);
  client.errors$.subscribe(crash);
  client.gaps$.subscribe(crash);
  await firstValueFrom(client.state$.pipe(filter((state) => state === 'open')));
  return client;
}

export async function serve({ keyed, limits }) {
  const server = await listen(keyed ? states : events, limits);
  return {
    url: server.url,
    broadcast: (message) => server.broadcast(message),
    connections: () => server.peers.length,
  };
}

export async function open(url, onMessage, { keyed }) {
  const client = await dial(url, keyed ? states : events, onMessage);
  return { add: (a, b) => client.request('add', { a, b }) };
}
