/* `fetch` over the simulated network, with a connection for each request. The server gets it through `handleRequest`. */
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Connection } from './network.js';
import { ServerStream } from './websocket.js';

export interface Exchange {
  readonly url: string;
  readonly init: RequestInit;
  readonly kernelBuffer: number;
  /** Runs on the server when the request arrives. */
  serve(request: IncomingMessage, response: ServerResponse & ServerStream): void;
}

export function fetchOver({ near, far }: Connection, exchange: Exchange): Promise<Response> {
  const { url, init, kernelBuffer } = exchange;
  const chunks: Buffer[] = [];
  let hasEnded = false;
  let wake = (): void => {};

  async function read() {
    while (chunks.length === 0 && !near.isClosed) await new Promise<void>((done) => (wake = done));
    if (chunks.length > 0) return { done: false, value: chunks.shift() };
    if (hasEnded) return { done: true };
    throw new Error('The response was cut.');
  }

  return new Promise((resolve, reject) => {
    const onClosed = (): void => {
      init.signal?.removeEventListener('abort', hangUp);
      reject(new Error('The request was cut.'));
      wake();
    };
    const hangUp = (): void => {
      near.close();
      onClosed();
    };
    if (init.signal?.aborted) return hangUp();
    near.onClosed = onClosed;
    init.signal?.addEventListener('abort', hangUp);

    const answer = (status: number, headers: Record<string, string> = {}): void => {
      const named = new Map(
        Object.entries(headers).map(([key, text]) => [key.toLowerCase(), text]),
      );
      const body = { getReader: () => ({ read }), cancel: () => Promise.resolve() };
      const json = async (): Promise<unknown> => JSON.parse(String((await read()).value));
      resolve({ status, headers: named, body, json } as unknown as Response);
    };
    const arrive = (): void => {
      const stream = new ServerStream(far, kernelBuffer, (bytes) => {
        chunks.push(bytes);
        wake();
      });
      const response = Object.assign(stream, {
        headersSent: false,
        writeHead(status: number, headers?: Record<string, string>) {
          response.headersSent = true;
          far.send(() => answer(status, headers));
        },
        _final(done: () => void) {
          far.send(() => (hasEnded = true));
          done();
          stream.destroy();
        },
      });
      const headers = { host: 'sim.invalid' };
      const { pathname } = new URL(url);
      const request = {
        method: 'POST',
        url: pathname,
        headers,
        readableEnded: true,
        socket: stream,
      };
      exchange.serve(request as never, response as never);
    };
    near.send(arrive, String(init.body).length);
  });
}
