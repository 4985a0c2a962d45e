import { request as send, type IncomingMessage, type ServerResponse } from 'node:http';
import { connect } from 'node:net';
import { pipeline, type Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Observable } from 'rxjs';
import { SLOW_RATE } from './contract.js';

const PIECE = 150;
// A server's WebSocket messages are not masked, and answers are never compressed.
const ANSWER = '{"t":"last"';

interface Fault {
  readonly kind: 'cut' | 'slow' | 'lose';
  readonly tab: string;
  readonly onLost?: () => void;
}

/**
 * A bad network on demand. It carries each socket's bytes over TCP, and cuts or slows those whose
 * URL has `?tab=…`. Neither end of the channel knows that it is there.
 */
export class Relay {
  readonly #portOf: (url: string | undefined) => number | undefined;
  readonly #tabs = new Map<Duplex, string | undefined>();
  readonly #responses = new Map<ServerResponse, string | undefined>();
  readonly #faults = new Set<Fault>();

  /** @param portOf - Gives the port of the server for a URL, or nothing while that is down. */
  constructor(portOf: (url: string | undefined) => number | undefined) {
    this.#portOf = portOf;
  }

  accept(request: IncomingMessage, page: Duplex, head: Buffer): void {
    const tab = tabOf(request);
    const port = this.#portOf(request.url);
    if (!port || this.#find('cut', tab)) return void page.destroy();

    const server = connect({ host: '127.0.0.1', port, noDelay: true });
    server.write(headerOf(request), 'latin1');
    server.write(head);
    this.#tabs.set(page, tab);
    const hangUp = (): void => {
      this.#tabs.delete(page);
      page.destroy();
      server.destroy();
    };
    pipeline(page, server, (error) => error && hangUp());
    pipeline(server, (chunks) => this.#carry(chunks, tab), page, hangUp);
  }

  /** Passes a plain HTTP request on. A cut stops only sockets, as a proxy that blocks them does. */
  forward(request: IncomingMessage, response: ServerResponse): void {
    const { method, url: path, headers } = request;
    const port = this.#portOf(path);
    if (!port) return void response.writeHead(502).end();
    const onward = send({ host: '127.0.0.1', port, method, path, headers }, (answer) => {
      response.writeHead(answer.statusCode ?? 502, answer.headers).flushHeaders();
      pipeline(answer, response, () => {});
    });
    onward.on('error', () => response.destroy());
    this.#responses.set(response, tabOf(request));
    response.on('close', () => {
      this.#responses.delete(response);
      onward.destroy();
    });
    request.pipe(onward);
  }

  /** A fault that lasts for as long as it is subscribed. It emits once it is in force. */
  fault(kind: 'cut' | 'slow', tab: string): Observable<null> {
    return new Observable((subscriber) => {
      const fault = { kind, tab };
      this.#faults.add(fault);
      if (kind === 'cut') for (const [page, owner] of this.#tabs) if (owner === tab) page.destroy();
      subscriber.next(null);
      return () => {
        this.#faults.delete(fault);
        // A client stays on HTTP until its next connection, so this makes it connect again.
        for (const [response, owner] of this.#responses) if (owner === tab) response.destroy();
      };
    });
  }

  /** Ends the tab's link in place of passing on the next answer to a request, and then emits. */
  loseAnswer(tab: string): Observable<void> {
    return new Observable((subscriber) => {
      const fault: Fault = { kind: 'lose', tab, onLost: () => subscriber.next() };
      this.#faults.add(fault);
      return () => this.#faults.delete(fault);
    });
  }

  close(): void {
    for (const page of this.#tabs.keys()) page.destroy();
  }

  #find(kind: Fault['kind'], tab: string | undefined): Fault | undefined {
    return [...this.#faults].find((fault) => fault.kind === kind && fault.tab === tab);
  }

  async *#carry(chunks: AsyncIterable<Buffer>, tab: string | undefined): AsyncGenerator<Buffer> {
    for await (let rest of chunks) {
      const loss = this.#find('lose', tab);
      if (loss && rest.includes(ANSWER)) return loss.onLost?.();
      while (rest.length > 0 && this.#find('slow', tab)) {
        const piece = rest.subarray(0, PIECE);
        rest = rest.subarray(PIECE);
        await sleep((1000 * piece.length) / SLOW_RATE);
        yield piece;
      }
      if (rest.length > 0) yield rest;
    }
  }
}

function tabOf({ url = '' }: IncomingMessage): string | undefined {
  return new URLSearchParams(url.split('?')[1]).get('tab') ?? undefined;
}

function headerOf({ method, url, rawHeaders }: IncomingMessage): string {
  const fields = rawHeaders.map((text, index) => text + (index % 2 === 0 ? ': ' : '\r\n'));
  return `${method} ${url} HTTP/1.1\r\n${fields.join('')}\r\n`;
}
