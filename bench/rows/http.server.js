// The server process of the row of requests by plain HTTP.
import { once } from 'node:events';
import { add } from '../channels/schemas.js';

/** Gives the URL of the request, and the path to the sum in its answer. */
export async function listen(contender) {
  return contender === 'tRPC standalone' ? listenWithTrpc() : listenWithActorwire();
}

async function listenWithActorwire() {
  const { events, listen } = await import('../channels/actorwire.js');
  const { url } = await listen(events, { http: true });
  return { url: `${url}/requests/add`, path: [] };
}

async function listenWithTrpc() {
  const { initTRPC } = await import('@trpc/server');
  const { createHTTPServer } = await import('@trpc/server/adapters/standalone');
  const { router, procedure } = initTRPC.create();
  const typed = procedure.input(add.input).output(add.output);
  const routes = router({ add: typed.mutation(({ input }) => input.a + input.b) });
  const http = createHTTPServer({ router: routes }).listen(0, '127.0.0.1');
  await once(http, 'listening');
  return { url: `http://127.0.0.1:${http.address().port}/add`, path: ['result', 'data'] };
}
