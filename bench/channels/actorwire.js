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
export async function dial(url, channel, onMessage, options) {
  const client = connect(url, channel, options);
  if (onMessage) client.messages$.subscribe(onMessage);
  client.errors$.subscribe(crash);
  client.gaps$.subscribe(crash);
  await firstValueFrom(client.state$.pipe(filter((state) => state === 'open')));
  return client;
}

export async function serve({ keyed, byHttp, limits }) {
  const server = await listen(keyed ? states : events, { http: byHttp, ...limits });
  return {
    url: server.url,
    broadcast: (message) => server.broadcast(message),
    connections: () => server.peers.length,
  };
}

/** The import is late, since other rows also run on commits that have no fallback. */
async function withoutWebSockets() {
  const { httpFallback } = await import('actorwire');
  const createSocket = () => {
    throw new Error('WebSockets are blocked.');
  };
  return { createSocket, fallback: httpFallback() };
}

export async function open(url, onMessage, { keyed, byHttp }) {
  const options = byHttp ? await withoutWebSockets() : {};
  const client = await dial(url, keyed ? states : events, onMessage, options);
  return { add: (a, b) => client.request('add', { a, b }) };
}
