import uws from '@trufflesuite/uws-js-unofficial';

export async function serve() {
  const app = uws.App().ws('/*', { open: (socket) => socket.subscribe('all') });
  const listener = await new Promise((resolve) => app.listen('127.0.0.1', 0, resolve));
  return {
    url: `ws://127.0.0.1:${uws.us_socket_local_port(listener)}`,
    broadcast: (message) => app.publish('all', JSON.stringify(message)),
    connections: () => app.numSubscribers('all'),
  };
}
