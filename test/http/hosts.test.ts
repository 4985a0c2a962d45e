import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { getRequestListener } from '@hono/node-server';
import express from 'express';
import { Hono } from 'hono';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import { ServiceBuilder } from 'actorwire';
import { fetchHandler, type FetchHandler, type HttpInput } from 'actorwire/http';
import { MockService } from 'actorwire/testing';

const HOSTS: Record<string, (handler: FetchHandler) => RequestListener> = {
  Hono: (handler) =>
    getRequestListener(
      new Hono().all('/:name', (c) => handler(c.req.raw, { params: c.req.param() })).fetch,
    ),
  'node:http': (handler) => getRequestListener(handler),
  Express: (handler) =>
    express().all('/:name', (req, res) =>
      getRequestListener((request) => handler(request, { params: req.params }))(req, res),
    ),
};

describe.each(Object.entries(HOSTS))('on %s', (host, mount) => {
  async function listen(handler: FetchHandler) {
    const server = createServer(mount(handler)).listen(0, '127.0.0.1');
    onTestFinished(() => void server.close().closeAllConnections());
    await once(server, 'listening');
    return `http://127.0.0.1:${(server.address() as AddressInfo).port}/ada`;
  }
  const post = (url: string, body: BodyInit) =>
    fetch(url, {
      method: 'POST',
      body,
      headers: { 'content-type': 'application/json' },
      ...{ duplex: 'half' },
    });

  it('takes a hang-up for no failure, also with maxBodyBytes', async () => {
    const [onError, onStateChange] = [vi.fn(), vi.fn()];
    const slow = new MockService<undefined, string>();
    const service = new ServiceBuilder()
      .circuitBreaker({ maxFailures: 1, onStateChange })
      .serviceFn(({ request }: HttpInput<object>) =>
        slow.call(undefined).with({ signal: request.signal }),
      );
    const url = await listen(fetchHandler({ maxBodyBytes: 1000, onError }, service));
    const leaving = new AbortController();
    fetch(url, { method: 'POST', body: 'a', signal: leaving.signal }).catch(() => {});
    await vi.waitFor(() => expect(slow.calls).toHaveLength(1), 10_000);
    leaving.abort();

    await vi.waitFor(() => expect(slow.calls[0]!.cancelled).toBe(true), 10_000);
    expect([onError.mock.calls, onStateChange.mock.calls]).toEqual([[], []]);
  });

  it('parses the path, the query and the body', async () => {
    const route = {
      params: z.object({ name: z.string().optional() }),
      query: z.object({ a: z.coerce.number() }),
      body: z.array(z.int()),
    };
    const url = await listen(
      fetchHandler(route, ({ params, query, body }) => [params.name, query.a, body]),
    );
    expect(await (await post(`${url}?a=1`, '[2]')).json()).toEqual([
      host === 'node:http' ? null : 'ada',
      1,
      [2],
    ]);
    expect((await post(`${url}?a=x`, '[2]')).status).toBe(400);
  });

  it('refuses a large body, whether or not its length is stated', async () => {
    const url = await listen(fetchHandler({ body: z.string(), maxBodyBytes: 1000 }, () => 'ok'));
    const large = JSON.stringify('x'.repeat(5000));
    expect((await post(url, large)).status).toBe(413);
    expect((await post(url, new Blob([large]).stream())).status).toBe(413);
  });

  it('passes on a Response that came from fetch', async () => {
    const upstream = await listen(fetchHandler({}, () => new Response('tea', { status: 418 })));
    const response = await fetch(await listen(fetchHandler({}, () => fetch(upstream))));
    expect([response.status, await response.text()]).toEqual([418, 'tea']);
  });

  it('cancels the call when the client hangs up', async () => {
    const mock = new MockService();
    const client = new AbortController();
    const response = fetch(await listen(fetchHandler({}, mock)), { signal: client.signal });
    const call = await mock.next();
    client.abort();
    await expect(response).rejects.toThrow();
    await vi.waitUntil(() => call.cancelled, 20_000);
  });

  it('sends events as they come, until the client hangs up', async () => {
    const mock = new MockService();
    const response = await fetch(await listen(fetchHandler({ stream: true }, mock)));
    const reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
    const call = mock.take();
    for (const n of [1, 2]) {
      call.emit({ n });
      expect((await reader.read()).value).toBe(`data: {"n":${n}}\n\n`);
    }
    await reader.cancel();
    await vi.waitUntil(() => call.cancelled, 20_000);
  });
});
