import type { AddressInfo } from 'node:net';
import { gzipSync } from 'node:zlib';
import express from 'express';
import Fastify from 'fastify';
import { of } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream, httpFallback } from 'actorwire';
import { StatusWs, type StatusWsOptions } from 'actorwire/node';
import { codes, join, noWebSocket, record } from '../../support/channel.js';
import { caller, EVENTS, failed, host } from './support.js';

const shop = defineChannel({
  streams: { stock: defineStream({ params: z.string(), state: z.string() }) },
  requests: {
    echo: { input: z.unknown(), output: z.unknown() },
    nothing: { input: z.void(), output: z.void() },
    count: { input: z.object({}), output: z.number() },
  },
});

async function open(
  options: Pick<StatusWsOptions, 'server' | 'path' | 'http'> & { noServer?: boolean } = {
    noServer: true,
  },
) {
  const server = await StatusWs.listen(shop, {
    http: true,
    maxMessageSize: 500,
    streams: { stock: { source: (name) => name } },
    requests: { echo: (input) => input, nothing: () => {}, count: () => of(1, 2) },
    ...options,
  });
  server.errors$.subscribe();
  onTestFinished(() => server.close());
  return server;
}

type Server = Awaited<ReturnType<typeof open>>;

async function inExpress(server: Server, ...parsers: express.RequestHandler[]) {
  const app = express().use('/deep/api', ...parsers, server.handleRequest.bind(server));
  return `${(await host(app)).url}/deep/api`;
}

async function inFastify(setUp: (app: Fastify.FastifyInstance) => void) {
  const app = Fastify({ forceCloseConnections: true });
  setUp(app);
  await app.listen({ port: 0, host: '127.0.0.1' });
  onTestFinished(() => app.close());
  return `http://127.0.0.1:${(app.server.address() as AddressInfo).port}/api`;
}

const behindFastify = (server: Server) =>
  inFastify((app) =>
    app.all('/api/*', (request, reply) => {
      reply.hijack();
      server.handleRequest(request.raw, reply.raw, request.body);
    }),
  );

describe.each<[string, () => Promise<string>]>([
  ['on a port of its own', async () => `${(await open({})).url}/any/prefix`],
  ['at a path of its own', async () => (await open({ path: '/live' })).url],
  [
    'on a server with no other listener',
    async () => (await open({ server: (await host()).http, path: '/live' })).url,
  ],
  ['in Express', async () => inExpress(await open())],
  ['behind express.json()', async () => inExpress(await open(), express.json({ strict: false }))],
  ['behind express.raw()', async () => inExpress(await open(), express.raw({ type: '*/*' }))],
  ["behind Fastify's parser", async () => behindFastify(await open())],
])('plain HTTP %s', (_name, start) => {
  it('serves every route, within its limits', async () => {
    const { post, get, call } = caller(await start());
    for (const body of [{ a: ['ü'] }, 17, 'text', '{}', false, null]) {
      expect(await post('echo', body)).toEqual({ status: 200, body });
    }
    expect((await post('nothing', null)).status).toBe(204);
    expect((await post('count', {}, EVENTS)).body).toBe('data: 1\n\ndata: 2\n\n');
    expect(await get('stock', 'a?b/c')).toEqual({ status: 200, body: 'a?b/c' });
    expect((await call('openapi.json')).body).toMatchObject({
      openapi: '3.1.0',
      servers: [{ url: '.' }],
    });

    const large = JSON.stringify(['x'.repeat(500)]);
    const headers = { 'content-type': 'application/json' };
    for (const body of [large, new Blob([large]).stream()]) {
      const init = { method: 'POST', body, headers, duplex: 'half' };
      expect(await call('requests/echo', init)).toEqual(failed(413, 'TOO_LARGE'));
    }
    expect(await post('echo', 1, { 'content-type': 'text/plain' })).toEqual(failed(400, 'INVALID'));
  });

  it('carries the fallback too', async () => {
    const options = { createSocket: noWebSocket, fallback: httpFallback() };
    const { client, errors } = await join(await start(), shop, options);
    expect([await client.request('echo', '😀'), errors]).toEqual(['😀', []]);
  });
});

it('serves nothing outside its path', async () => {
  const { url } = await open({ path: '/live' });
  for (const path of ['', '/other', '/live/deeper']) {
    expect((await caller(url.replace('/live', path)).post('echo', 1)).status).toBe(404);
  }
});

it("leaves a shared server's requests to its own listener", async () => {
  const { http } = await host((_request, response) => response.end('the app'));
  const { url } = await open({ server: http, path: '/live' });
  expect((await caller(url).post('echo', 1)).body).toBe('the app');
});

it('sees through what the parsers of Express have done', async () => {
  const url = await inExpress(await open(), express.json({ limit: '1mb' }), express.urlencoded());
  const { post, call } = caller(url);
  const raw = (body: BodyInit, headers: Record<string, string>) =>
    call('requests/echo', {
      method: 'POST',
      body,
      headers: { 'content-type': 'application/json', ...headers },
    });
  expect((await post('nothing')).status).toBe(204);
  const form = { 'content-type': 'application/x-www-form-urlencoded' };
  expect(await raw('a=1', form)).toEqual(failed(400, 'INVALID', /content-type/));
  const zipped = (text: string) =>
    raw(new Uint8Array(gzipSync(text)), { 'content-encoding': 'gzip' });
  expect(await zipped(`["${'x'.repeat(5000)}"]`)).toEqual(failed(413, 'TOO_LARGE'));
  expect(await zipped('['.repeat(50_000) + ']'.repeat(50_000))).toEqual(
    failed(400, 'INVALID', /too deep/),
  );
});

it('says so if the host has read the body and not passed it on', async () => {
  const server = await open();
  const errors = record(server.errors$);
  const url = await inFastify((app) =>
    app.all('/api/*', (request, reply) => server.handleRequest(request.raw, reply.hijack().raw)),
  );
  expect(await caller(url).post('echo', 1)).toEqual(failed(500, 'FAILED'));
  expect([codes(errors), errors[0]!.message]).toEqual([
    ['FAILED'],
    expect.stringMatching(/third argument/),
  ]);
});

it('answers 404 without http, and 503 once it has closed', async () => {
  const off = await inExpress(await open({ noServer: true, http: false }));
  expect(await caller(off).post('echo', 1)).toEqual(failed(404, 'INVALID', /http: true/));
  const server = await open();
  const url = await inExpress(server);
  await server.close();
  expect(await caller(url).post('echo', 1)).toEqual(failed(503, 'UNAVAILABLE'));
});

it('leaves a response alone that the host has given meanwhile', async () => {
  const server = await open();
  const { url } = await host((request, response) => {
    server.handleRequest(request, response);
    response.writeHead(408).end('too slow');
  });
  expect(await caller(url).post('count', {}, EVENTS)).toEqual({ status: 408, body: 'too slow' });
});
