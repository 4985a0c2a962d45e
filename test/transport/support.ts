import { once } from 'node:events';
import { createServer, get, type OutgoingHttpHeaders } from 'node:http';
import { onTestFinished } from 'vitest';
import { listen } from '../support/listen.js';

export async function httpServer() {
  const http = createServer((_request, response) => response.end('page'));
  const port = await listen(http);
  onTestFinished(() => void http.close());
  return { http, port, url: `ws://127.0.0.1:${port}` };
}

export async function statusOf(url: string, headers?: OutgoingHttpHeaders) {
  const request = get(url.replace('ws:', 'http:'), { agent: false, headers });
  const [response] = await once(request, 'response');
  return response.resume().statusCode;
}
