/*
 * Each library behind the same two functions, so that every contender runs the same row code:
 *   serve(options)                → { url, broadcast(message), connections() }
 *   open(url, onMessage, options) → { add(a, b) }, once it is connected
 */
const CHANNELS = {
  actorwire: ['actorwire', 'actorwire'],
  'actorwire v1': ['actorwire', 'actorwire'],
  'actorwire v1 keyed': ['actorwire', 'actorwire', { keyed: true }],
  'actorwire plain': ['actorwire', 'ws'],
  'actorwire fallback': ['actorwire', 'actorwire', { byHttp: true }],
  'actorwire fallback keyed': ['actorwire', 'actorwire', { byHttp: true, keyed: true }],
  'Socket.IO': ['socket-io', 'socket-io'],
  'Socket.IO polling': ['socket-io', 'socket-io', { transports: ['polling'] }],
  tRPC: ['trpc', 'trpc'],
  ws: ['ws', 'ws'],
  'uWebSockets.js': ['uws', 'ws'],
};

export async function serve(contender, limits) {
  const [server, , options] = CHANNELS[contender];
  return (await import(`./${server}.js`)).serve({ ...options, limits });
}

export async function open(contender, url, onMessage) {
  const [, client, options = {}] = CHANNELS[contender];
  return (await import(`./${client}.js`)).open(url, onMessage, options);
}

/** Why a contender cannot run here, if it cannot. */
export async function skip(contender) {
  if (contender !== 'uWebSockets.js') return undefined;
  return import('./uws.js').then(
    () => undefined,
    () =>
      `@trufflesuite/uws-js-unofficial is missing, or has no binary for Node ${process.version}`,
  );
}
