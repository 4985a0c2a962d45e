import uws from '@trufflesuite/uws-js-unofficial';

export async function listen(behavior) {
  const app = uws.App().ws('/*', behavior);
  const listener = await new Promise((resolve) => app.listen('127.0.0.1', 0, resolve));
  return { app, url: `ws://127.0.0.1:${uws.us_socket_local_port(listener)}` };
}

export async function serve() {
  const { app, url } = await listen({ open: (socket) => socket.subscribe('all') });
  return {
    url,
    broadcast: (message) => app.publish('all', JSON.stringify(message)),
    connections: () => app.numSubscribers('all'),
  };
}
