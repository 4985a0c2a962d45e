import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { Validator } from '@seriousme/openapi-schema-validator';
import { Ajv2020 } from 'ajv/dist/2020.js';
import formats from 'ajv-formats';
import openapiTS, { astToString, type OpenAPI3 } from 'openapi-typescript';
import ts from 'typescript';
import { expect, it, onTestFinished } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import { openApi } from 'actorwire/http';
import { caller } from '../server/http/support.js';
import { serve } from '../support/channel.js';

const Order = z
  .object({
    id: z.bigint(),
    placed: z.date(),
    tags: z.set(z.string()),
    note: z.string().default(''),
  })
  .meta({ id: 'Order' });
const Part = z.object({
  name: z.string(),
  get parts() {
    return z.array(Part);
  },
});
const shop = defineChannel({
  streams: {
    orders: defineStream({
      params: z.object({ warehouse: z.string() }),
      list: Order,
      key: ({ id }) => String(id),
    }),
    stock: defineStream({ state: z.object({ sku: z.string() }), key: ({ sku }) => sku }),
    weather: defineStream({ params: z.string().optional(), state: z.number() }),
    log: defineStream({ event: z.date(), history: { maxMessages: 5 } }),
  },
  requests: {
    ship: {
      input: z.int(),
      output: z.void(),
      errors: { SOLD_OUT: z.object({ back: z.date() }), GONE: z.void() },
      idempotent: true,
    },
    find: { input: z.object({ id: z.bigint(), limit: z.int().default(1) }), output: Order },
    'parts/{all}': { input: z.void(), output: Part },
  },
});
const info = { title: 'Shop', version: '1.0.0' };
const placed = new Date(0);
const order = { id: 7n, placed, tags: new Set(['new']) };

async function openShop() {
  const { server } = await serve(shop, {
    http: true,
    streams: { orders: { query: () => [order] } },
    requests: {
      ship: (id, { error }) => {
        if (id > 0) throw id === 1 ? error('SOLD_OUT', { back: placed }) : error('GONE');
      },
      find: ({ id }) => ({ ...order, id }),
      'parts/{all}': () => ({ name: 'car', parts: [{ name: 'wheel', parts: [] }] }),
    },
  });
  server.stream('stock').broadcast({ sku: 'a' });
  server.stream('log').broadcast(placed);
  return server;
}

it('makes a document that a validator accepts, as does the server', async () => {
  const served = (await caller((await openShop()).url).call('openapi.json')).body;
  expect(served.paths).toEqual(openApi(shop, info).paths);
  for (const document of [openApi(shop, info), served, openApi(defineChannel({}), info)]) {
    const validator = new Validator();
    expect(await validator.validate(document)).toEqual({ valid: true });
    expect(validator.version).toBe('3.1');
  }
});

it('describes each answer that the server gives', async () => {
  const { post, get } = caller((await openShop()).url);
  const ajv = formats
    .default(new Ajv2020({ strict: false }))
    .addSchema(openApi(shop, info), 'shop');
  const answers = {
    'requests~1ship/post': [await post('ship', 1), await post('ship', 2), await post('ship', 'x')],
    'requests~1find/post': [await post('find', { id: '1' })],
    'streams~1orders/get': [await get('orders', { warehouse: 'north' })],
    'streams~1stock/get': [await get('stock')],
    'streams~1log/get': [await get('log')],
  };
  const statuses = Object.entries(answers).flatMap(([operation, all]) =>
    all.map(({ status, body }) => {
      const path = `shop#/paths/~1${operation}/responses/${status}/content/application~1json/schema`;
      const fits = ajv.getSchema(path)!;
      expect([fits(body), fits([1]), fits({ code: 'SOLD_OUT', data: null })]).toEqual([
        true,
        false,
        false,
      ]);
      return status;
    }),
  );
  expect(statuses).toEqual([422, 422, 400, 200, 200, 200, 200]);
});

it('names what it cannot describe', () => {
  const endless = (): z.ZodType => z.lazy(() => z.array(endless()));
  const channel = defineChannel({ requests: { deep: { input: endless(), output: z.void() } } });
  expect(() => openApi(channel, info)).toThrow('"requests.deep" has no JSON Schema');
  expect(() => openApi(shop, { title: 'Shop' } as never)).toThrow('version must be a string');
});

const PROGRAM = `
import createClient from 'openapi-fetch';
import type { paths } from './shop.js';

declare const process: { argv: string[] };
const api = createClient<paths>({ baseUrl: process.argv[2]! });

const found = await api.POST('/requests/find', { body: { id: '9' } });
const order: { id: string; placed: string; tags: string[]; note: string } = found.data!;
const header = { 'Idempotency-Key': '0b0e7c0a-6f0e-4d0c-9d58-3c1f6f3f6a11' };
const shipped = await api.POST('/requests/ship', { body: 0, params: { header } });
const { error } = await api.POST('/requests/ship', { body: 1 });
const back: string | false = !!error && 'data' in error && error.code === 'SOLD_OUT' && error.data.back;
const car = await api.POST('/requests/parts%2F%7Ball%7D', { body: null });
const query = { params: JSON.stringify({ warehouse: 'north' }) };
const orders = await api.GET('/streams/orders', { params: { query } });
const weather = await api.GET('/streams/weather');
// @ts-expect-error A bigint is sent as text.
const wrong = await api.POST('/requests/find', { body: { id: true } });

const statuses = [shipped, weather, wrong].map(({ response }) => response.status);
console.log(JSON.stringify([order, back, car.data?.parts[0]?.name, orders.data?.[0]?.id, statuses]));
`;

it('gives openapi-typescript and openapi-fetch a client that compiles and works', async () => {
  // The folder is inside the checkout, so that the program finds its packages.
  const temp = fileURLToPath(new URL('../../temp/', import.meta.url));
  mkdirSync(temp, { recursive: true });
  const folder = mkdtempSync(join(temp, 'open-api-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const types = astToString(await openapiTS(openApi(shop, info) as OpenAPI3));
  writeFileSync(join(folder, 'shop.ts'), types);
  writeFileSync(join(folder, 'main.ts'), PROGRAM);

  const program = ts.createProgram([join(folder, 'main.ts')], {
    strict: true,
    skipLibCheck: true,
    module: ts.ModuleKind.NodeNext,
    target: ts.ScriptTarget.ES2022,
    types: [],
  });
  const problems = ts.getPreEmitDiagnostics(program);
  expect(
    problems.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n')),
  ).toEqual([]);
  program.emit();

  const url = (await openShop()).url.replace('ws', 'http');
  const { stdout } = await promisify(execFile)(process.execPath, [join(folder, 'main.js'), url]);
  expect(JSON.parse(stdout)).toEqual([
    { id: '9', placed: placed.toISOString(), tags: ['new'], note: '' },
    placed.toISOString(),
    'wheel',
    '7',
    [204, 204, 400],
  ]);
});
