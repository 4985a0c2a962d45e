import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { failure } from '../../core/errors.js';
import { httpStatusOf, type ExposedError } from '../../core/exposure.js';
import { checkSize } from '../../http/body.js';

/** One HTTP request and its response, which may be given late. Whatever comes after the first answer is dropped. */
export class HttpCall {
  #allowedOrigin: string | undefined;
  #hasEnded = false;
  /** Is called once the response has been sent, or its caller has hung up. */
  onEnd: (() => void) | undefined;

  /**
   * @param parsedBody - What the host's body parser has made of the body, if it has read that.
   * @param release - Is called just before `onEnd`.
   */
  constructor(
    readonly request: IncomingMessage,
    readonly response: ServerResponse,
    private readonly parsedBody: unknown,
    release: (call: HttpCall) => void,
  ) {
    // Express and Fastify leave a response with no listener, so a late write would end the process.
    response.on('error', ignore).on('close', () => {
      this.#hasEnded = true;
      release(this);
      this.onEnd?.();
    });
  }

  /** Whether an answer can still be begun. The host may have given one, as after a timeout of its own. */
  get isWaiting(): boolean {
    return !this.#hasEnded && !this.response.headersSent;
  }

  header(name: string): string | undefined {
    return this.request.headers[name]?.toString();
  }

  /** Lets a page of this origin read the answer, also if it has sent its cookies. */
  allowOrigin(origin: string | undefined): void {
    this.#allowedOrigin = origin;
  }

  /**
   * Rejects with `TOO_LARGE` past the limit. If the caller hangs up, it never settles.
   * @param toText - Gives the text again that the host has parsed.
   */
  readBody(maxBytes: number, toText: (parsed: unknown) => string): Promise<Buffer> {
    const { request } = this;
    return new Promise((resolve, reject) => {
      const declared = Number(request.headers['content-length']);
      checkSize(declared, maxBytes);
      // Express makes `{}` of an empty body.
      if (declared === 0) return resolve(Buffer.alloc(0));
      if (request.readableEnded) {
        const body = this.#takeParsedBody(toText);
        checkSize(body.length, maxBytes);
        return resolve(body);
      }
      const chunks: Buffer[] = [];
      let size = 0;
      const onEnd = (): void => resolve(Buffer.concat(chunks, size));
      const onData = (chunk: Buffer): void => {
        try {
          checkSize((size += chunk.length), maxBytes);
          chunks.push(chunk);
        } catch (error) {
          // The rest is read and dropped, since a caller that is cut off may never see the refusal.
          request.off('data', onData).off('end', onEnd);
          reject(error);
        }
      };
      request.on('data', onData).on('end', onEnd);
    });
  }

  /** Sends the status and the headers. Gives false if it is too late for that. */
  begin(status: number, headers: OutgoingHttpHeaders): boolean {
    if (!this.isWaiting) return false;
    headers['cache-control'] ??= 'no-store';
    headers['x-content-type-options'] = 'nosniff';
    if (status === 401) headers['www-authenticate'] = 'Bearer';
    if (this.#allowedOrigin !== undefined) {
      headers['access-control-allow-origin'] = this.#allowedOrigin;
      headers['access-control-allow-credentials'] = 'true';
      headers.vary = 'Origin';
    }
    this.response.writeHead(status, headers);
    return true;
  }

  /** Begins a response of server-sent events, which proxies are asked to pass on as they come. */
  beginEvents(): boolean {
    return this.begin(200, {
      'content-type': 'text/event-stream',
      // A middleware that compresses would hold events back, and so would nginx.
      'cache-control': 'no-store, no-transform',
      'x-accel-buffering': 'no',
    });
  }

  answer(status: number, json?: string, headers: OutgoingHttpHeaders = {}): void {
    if (json !== undefined) {
      headers['content-type'] = 'application/json';
      headers['content-length'] = Buffer.byteLength(json);
    }
    if (this.begin(status, headers)) this.response.end(json);
  }

  fail(error: ExposedError, status = httpStatusOf(error.code)): void {
    this.answer(status, JSON.stringify(error));
  }

  terminate(): void {
    this.response.destroy();
  }

  #takeParsedBody(toText: (parsed: unknown) => string): Buffer {
    const { parsedBody: body, request } = this;
    if (Buffer.isBuffer(body)) return body;
    if (body !== undefined) return Buffer.from(toText(body));
    if (!request.readableDidRead) return Buffer.alloc(0);
    throw failure(
      'FAILED',
      'The host has read the body of a request. Pass it on, as the third argument of handleRequest.',
    );
  }
}

function ignore(): void {}
