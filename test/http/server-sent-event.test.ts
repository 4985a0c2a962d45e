import { createServer } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { NEVER, of, Subject } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import { callAll, serviceFn } from 'actorwire';
import { fetchHandler, ServerSentEvent } from 'actorwire/http';
import { advance, usePausedTime } from '../service/support.js';
import { listen } from '../support/listen.js';
import { nginx, startNginx } from '../support/nginx.js';

const get = (headers = {}) => new Request('http://localhost/', { headers });
const readerOf = (response: Response) =>
  response.body!.pipeThrough(new TextDecoderStream()).getReader();

describe('an event', () => {
  it('carries its id and name, which no other value can', async () => {
    const values = of(
      new ServerSentEvent({ n: 1 }, { id: 0, event: 'tick' }),
      new ServerSentEvent('a\nid: 9'),
      { id: 2, data: 3 },
    );
    expect(await (await fetchHandler({}, () => values)(get())).text()).toBe(
      'id: 0\nevent: tick\ndata: {"n":1}\n\ndata: a\ndata: id: 9\n\ndata: {"id":2,"data":3}\n\n',
    );
  });

  it('is an event even as the only value, unless streams are turned off', async () => {
    const service = serviceFn((_: unknown) => new ServerSentEvent('a', { id: 1 }));
    expect(await (await fetchHandler({}, service)(get())).text()).toBe('id: 1\ndata: a\n\n');
    expect(await (await fetchHandler({ stream: false }, service)(get())).text()).toBe('a');
  });

  it.each([{ id: '1\ndata: x' }, { id: '\0' }, { event: 'a\rb' }])('cannot have %o', (fields) => {
    expect(() => new ServerSentEvent(1, fields)).toThrow(
      expect.objectContaining({ code: 'INVALID' }),
    );
  });
});

describe('a quiet stream', () => {
  usePausedTime();

  it('sends a comment every 15 seconds, until the client leaves', async () => {
    const reader = readerOf(await fetchHandler({}, () => NEVER)(get()));
    for (let beat = 0; beat < 5; beat++) {
      await advance(15_000);
      expect((await reader.read()).value).toBe(':\n\n');
    }
    await reader.cancel();
    await advance();
  });

  it.each([
    [undefined, ':\n\n'],
    [Infinity, ''],
  ])(
    'with a heartbeat of %s piles up no comments for a client that does not read',
    async (heartbeat, text) => {
      const source = new Subject();
      const response = await fetchHandler({ heartbeat }, () => source)(get());
      await advance(600_000);
      source.complete();
      expect(await response.text()).toBe(text);
    },
  );

  it.each([
    ['text/event-stream', 'text/event-stream'],
    ['*/*', undefined],
  ])('from a service, for a client that accepts %s, opens as %s', async (accept, type) => {
    const source = new Subject();
    const opened = vi.fn((response: Response) => response.headers.get('content-type'));
    void fetchHandler(
      {},
      serviceFn((_: unknown) => source),
    )(get({ accept })).then(opened);
    await advance(15_000);
    expect(opened.mock.results[0]?.value).toBe(type);
    source.complete();
  });
});

describe.skipIf(!nginx)('behind nginx', () => {
  it('events come at once, resume from an id, and outlast its idle limit', async () => {
    const source = new Subject<ServerSentEvent>();
    let lastId: string | undefined;
    const route = { headers: z.object({ 'last-event-id': z.string() }), heartbeat: 50 };
    const server = createServer(
      getRequestListener(
        fetchHandler(route, ({ headers }) => ((lastId = headers['last-event-id']), source)),
      ),
    );
    onTestFinished(() => void server.close().closeAllConnections());
    const url = await startNginx(
      `proxy_pass http://127.0.0.1:${await listen(server)}; proxy_read_timeout 2s;`,
    );
    const reader = readerOf(await fetch(url, { headers: { 'last-event-id': '6' } }));
    let text = '';
    const readUntil = async (end: string) => {
      while (!text.includes(end)) {
        const { done, value } = await reader.read();
        if (done) throw new Error('The stream ended.');
        text += value;
      }
    };
    // These comments take longer than the idle limit.
    await readUntil(':\n\n'.repeat(50));
    source.next(new ServerSentEvent('news', { id: 7 }));
    await readUntil('id: 7\ndata: news\n\n');
    expect(lastId).toBe('6');
    await reader.cancel();
    await vi.waitUntil(() => !source.observed, 20_000);
  });
});

describe('a silent callAll of streams', () => {
  usePausedTime();

  it.each([true, false])(
    'opens its events at the first heartbeat (ordered: %s)',
    async (ordered) => {
      const silent = serviceFn((_n: number) => NEVER);
      const handler = fetchHandler({ heartbeat: 50 }, () => callAll(silent, [1, 2], { ordered }));
      const response = handler(get({ accept: 'text/event-stream' }));
      await advance(50);
      expect((await response).status).toBe(200);
      await (await response).body?.cancel();
    },
  );
});
