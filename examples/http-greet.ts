// Greets by name and counts the visits. Try: curl localhost:3000/greet/Ada
import { serve } from '@hono/node-server';
import { Hono } from 'hono';
import * as z from 'zod';
import { fetchHandler } from 'actorwire/http';

const greet = fetchHandler(
  { params: z.object({ name: z.string().max(40) }), state: { visits: 0 } },
  ({ params, state }) => `Hello, ${params.name}! You are visitor ${++state.visits}.`,
);

const app = new Hono().get('/greet/:name', (c) => greet(c.req.raw, { params: c.req.param() }));

serve(
  { fetch: app.fetch, hostname: '127.0.0.1', port: Number(process.env.PORT ?? 3000) },
  ({ port }) => console.log(`http://127.0.0.1:${port}`),
);
