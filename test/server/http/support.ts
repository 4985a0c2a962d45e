import { createServer, type RequestListener } from 'node:http';
import { expect, onTestFinished } from 'vitest';
import { listen } from '../../support/listen.js';

type Headers = Record<string, string>;

async function outcomeOf(response: Response) {
  const text = await response.text();
  const isJson = response.headers.get('content-type') === 'application/json';
  return { status: response.status, body: isJson ? JSON.parse(text) : text };
}

/** Calls a server by plain HTTP, as the user with this token. */
export function caller(url: string, token?: string) {
  const base = url.replace(/^ws/, 'http');
  const send = (path: string, init: RequestInit & { headers?: Headers } = {}) =>
    fetch(`${base}/${path}`, {
      ...init,
      headers: { ...(token && { authorization: `Bearer ${token}` }), ...init.headers },
    });
  const start = (name: string, input?: unknown, headers: Headers = {}, signal?: AbortSignal) =>
    send(`requests/${name}`, {
      method: 'POST',
      body: JSON.stringify(input),
      headers: { 'content-type': 'application/json', ...headers },
      signal,
    });
  return {
    send,
    start,
    call: (...args: Parameters<typeof send>) => send(...args).then(outcomeOf),
    post: (...args: Parameters<typeof start>) => start(...args).then(outcomeOf),
    get(name: string, params?: unknown, signal?: AbortSignal) {
      const query =
        params === undefined ? '' : `?params=${encodeURIComponent(JSON.stringify(params))}`;
      return send(`streams/${name}${query}`, { signal }).then(outcomeOf);
    },
  };
}

export const EVENTS = { accept: 'text/event-stream' };

export const failed = (status: number, code: string, message: RegExp | string = /./) => ({
  status,
  body: { code, message: typeof message === 'string' ? message : expect.stringMatching(message) },
});

/** An HTTP server on loopback until the test ends. */
export async function host(listener?: RequestListener) {
  const http = createServer(listener);
  const port = await listen(http);
  onTestFinished(() => void http.close().closeAllConnections());
  return { http, port, url: `http://127.0.0.1:${port}` };
}
