import { check } from '../lib/check.js';

/** Starts a contender's server, and another process for its clients. */
export async function startPair(start, contender, options = {}) {
  const server = start(new URL('server.js', import.meta.url));
  const load = start(new URL('load.js', import.meta.url));
  const url = await server.listen(contender, options);
  let sent = 0;
  return {
    server,
    load,
    async connect(clients) {
      await load.connect(contender, url, clients);
      check('Connections', await server.connections(), clients);
    },
    /** Broadcasts `count` messages in one turn, and waits until every client has them all. */
    async deliver(count) {
      await Promise.all([load.received((sent += count)), server.burst(count)]);
    },
  };
}
