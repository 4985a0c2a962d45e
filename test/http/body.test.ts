import { createServer } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { fetchHandler } from 'actorwire/http';
import { listen } from '../support/listen.js';

const post = (body: BodyInit) =>
  new Request('http://localhost/', { method: 'POST', body, ...{ duplex: 'half' } });

function formOf(size: number) {
  const form = new FormData();
  form.set('text', 'x'.repeat(size));
  return form;
}

describe('a body that the handler reads itself', () => {
  it.each<[string, (request: Request) => Promise<unknown>]>([
    ['as text', (request) => request.text()],
    ['as a form', async (request) => (await request.formData()).get('text')],
    ['from a clone', (request) => request.clone().text()],
    [
      'with an error of its own',
      (request) => request.text().catch(() => Promise.reject(new Error())),
    ],
  ])('%s is held to maxBodyBytes', async (_, read) => {
    const handler = fetchHandler({ maxBodyBytes: 1000 }, ({ request }) => read(request));
    expect(await (await handler(post(formOf(5)))).text()).toContain('xxxxx');
    expect((await handler(post(formOf(1000)))).status).toBe(413);
  });

  it('has no limit unless one is set', async () => {
    const handler = fetchHandler({}, async ({ request }) => (await request.text()).length);
    expect(await (await handler(post('x'.repeat(2_000_000)))).json()).toBe(2_000_000);
  });

  it('is read no further than the limit, and not at all unless the handler asks', async () => {
    const pull = vi.fn((out: ReadableStreamDefaultController) => out.enqueue(new Uint8Array(4)));
    const endless = () => post(new ReadableStream({ pull }, { highWaterMark: 0 }));
    await fetchHandler({ maxBodyBytes: 8 }, () => {})(endless());
    expect(pull).not.toHaveBeenCalled();
    await fetchHandler({ maxBodyBytes: 8 }, ({ request }) => request.text())(endless());
    expect(pull).toHaveBeenCalledTimes(3);
  });

  it('gets 413 from a real server, whether or not its length is stated', async () => {
    const echo = fetchHandler({ maxBodyBytes: 10 }, ({ request }) => request.text());
    const server = createServer(getRequestListener(echo));
    onTestFinished(() => void server.close().closeAllConnections());
    const url = `http://127.0.0.1:${await listen(server)}/`;
    const send = (body: BodyInit) => fetch(url, { method: 'POST', body, ...{ duplex: 'half' } });
    expect(await (await send('x'.repeat(10))).text()).toBe('x'.repeat(10));
    expect((await fetch(url)).status).toBe(200);
    expect((await send('x'.repeat(11))).status).toBe(413);
    expect((await send(new Blob(['x'.repeat(11)]).stream())).status).toBe(413);
  });
});
