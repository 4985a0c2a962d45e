import { expect, it } from 'vitest';
import { serveExample } from '../http/serve-example.js';

it('greets by name, counts visits and refuses a long name', async () => {
  const url = await serveExample('http-greet');
  const greet = (name: string) => fetch(`${url}/greet/${encodeURIComponent(name)}`);
  expect(await (await greet('Ada')).text()).toBe('Hello, Ada! You are visitor 1.');
  expect((await greet('a'.repeat(41))).status).toBe(400);
  expect(await (await greet('Zoë')).text()).toBe('Hello, Zoë! You are visitor 2.');
});
