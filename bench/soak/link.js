import { connect } from 'actorwire';
import { filter, firstValueFrom } from 'rxjs';
import { WebSocket } from 'ws';

/** A client, and the socket that it uses at present. */
export function openLink(url, channel, options) {
  const link = {};
  const createSocket = (to, protocols) => (link.socket = new WebSocket(to, protocols));
  const backoff = { initial: 20, max: 100 };
  link.client = connect(url, channel, { backoff, createSocket, ...options });
  return link;
}

/** Destroys the socket, and waits until the client has noticed. */
export function cut({ client, socket }) {
  socket.terminate();
  return firstValueFrom(client.state$.pipe(filter((state) => state === 'reconnecting')));
}
