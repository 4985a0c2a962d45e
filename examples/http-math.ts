// A service with middleware behind a route. Try: curl 'localhost:3000/math/add?a=1&b=2'
import { serve } from '@hono/node-server';
import { Hono } from 'hono';
import * as z from 'zod';
import { ActorwireError, ServiceBuilder } from 'actorwire';
import { fetchHandler, type HttpInput } from 'actorwire/http';

const operand = z.string().trim().min(1).transform(Number).pipe(z.number());
const route = {
  params: z.object({ func: z.enum(['add', 'sub', 'mul', 'div']) }),
  query: z.object({ a: operand, b: operand }),
};

const calculator = new ServiceBuilder()
  .loadShed()
  .rateLimit(100, 1000)
  .serviceFn(({ params: { func }, query: { a, b } }: HttpInput<typeof route>) => {
    const result = { add: a + b, sub: a - b, mul: a * b, div: a / b }[func];
    if (!Number.isFinite(result))
      throw new ActorwireError('INVALID', 'The result is not a finite number.');
    return { result };
  });

const math = fetchHandler(route, calculator);
const app = new Hono().get('/math/:func', (c) => math(c.req.raw, { params: c.req.param() }));

serve(
  { fetch: app.fetch, hostname: '127.0.0.1', port: Number(process.env.PORT ?? 3000) },
  ({ port }) => console.log(`http://127.0.0.1:${port}`),
);
