import type { IncomingMessage } from 'node:http';
import { connect } from 'node:net';
import { pipeline, type Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Observable } from 'rxjs';
import { SLOW_RATE } from '../contract.js';

const PIECE = 150;

interface Fault {
  readonly kind: 'cut' | 'slow';
  readonly tab: string;
}

/**
 * A bad network on demand. It carries each socket's bytes over TCP, and cuts or slows those whose
 * URL ends in `?tab=…`. Neither end of the channel knows that it is there.
 */
export class Relay {
  readonly #port: number;
  readonly #tabs = new Map<Duplex, string | undefined>();
  readonly #faults = new Set<Fault>();

  constructor(port: number) {
    this.#port = port;
  }

  accept(request: IncomingMessage, page: Duplex, head: Buffer): void {
    const tab = request.url?.split('?tab=')[1];
    if (this.#has('cut', tab)) return void page.destroy();

    const server = connect({ host: '127.0.0.1', port: this.#port, noDelay: true });
    server.write(headerOf(request), 'latin1');
    server.write(head);
    this.#tabs.set(page, tab);
    const hangUp = (): void => {
      this.#tabs.delete(page);
      page.destroy();
      server.destroy();
    };
    pipeline(page, server, (error) => error && hangUp());
    pipeline(server, (chunks) => this.#pace(chunks, tab), page, hangUp);
  }

  /** A fault that lasts for as long as it is subscribed. It emits once it is in force. */
  fault(kind: Fault['kind'], tab: string): Observable<null> {
    return new Observable((subscriber) => {
      const fault = { kind, tab };
      this.#faults.add(fault);
      if (kind === 'cut') for (const [page, owner] of this.#tabs) if (owner === tab) page.destroy();
      subscriber.next(null);
      return () => this.#faults.delete(fault);
    });
  }

  close(): void {
    for (const page of this.#tabs.keys()) page.destroy();
  }

  #has(kind: Fault['kind'], tab: string | undefined): boolean {
    return [...this.#faults].some((fault) => fault.kind === kind && fault.tab === tab);
  }

  async *#pace(chunks: AsyncIterable<Buffer>, tab: string | undefined): AsyncGenerator<Buffer> {
    for await (let rest of chunks) {
      while (rest.length > 0 && this.#has('slow', tab)) {
        const piece = rest.subarray(0, PIECE);
        rest = rest.subarray(PIECE);
        await sleep((1000 * piece.length) / SLOW_RATE);
        yield piece;
      }
      if (rest.length > 0) yield rest;
    }
  }
}

function headerOf({ method, url, rawHeaders }: IncomingMessage): string {
  const fields = rawHeaders.map((text, index) => text + (index % 2 === 0 ? ': ' : '\r\n'));
  return `${method} ${url} HTTP/1.1\r\n${fields.join('')}\r\n`;
}
