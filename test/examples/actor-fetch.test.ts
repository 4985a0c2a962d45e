import { createServer } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { gate, runProgram } from '../actor/support.js';
import { listen } from '../support/listen.js';

test('loads its products after a failed start, then fetches the stocks side by side', async () => {
  let starts = 0;
  const secondStock = gate();
  const server = createServer(async ({ url }, response) => {
    if (url === '/products') {
      response.statusCode = ++starts === 1 ? 503 : 200;
      return response.end('[{"id":1,"name":"bolt"},{"id":2,"name":"nut"}]');
    }
    if (url === '/stock/2') secondStock.open();
    await secondStock.passed;
    response.end(url === '/stock/1' ? '7' : '40');
  });
  onTestFinished(() => void server.close());
  const example = new URL('../../examples/actor-fetch.ts', import.meta.url);
  expect(await runProgram(example, `http://127.0.0.1:${await listen(server)}`)).toEqual([
    'Actor "Catalogue" failed in "started": GET /products gave 503',
    'bolt: 7',
    'nut: 40',
  ]);
});
