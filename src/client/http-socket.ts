/*
 * The fallback's link, in the shape of a WebSocket: one response of server-sent events down, and one
 * POST at a time up. POSTs are numbered, so one that fails is simply sent again.
 */
import * as fallback from '../channel/fallback.js';
import { CLOSE_ABNORMAL, CLOSE_DENIED } from '../channel/protocol.js';
import { createBackoff } from '../core/backoff.js';
import { sleep } from '../core/clock.js';
import { microtask, startTimer } from '../core/env.js';
import { Retrier } from '../core/retrier.js';
import type { Cancel } from '../core/sink.js';
import { oneLine, reasonOf } from '../core/text.js';
import type { ClientSocket } from './socket.js';

/** The part of `fetch` that the fallback uses. */
export type Fetch = (url: string, init: RequestInit) => Promise<Response>;

const MAX_ATTEMPTS = 8;
const PAUSED_WAIT = 100;
// A response that has not begun after this long may be held back. Once an empty POST has shown that
// the server is up, or a POST has found its link gone, the response gets the shorter time to bring more.
const SUSPECT_AFTER = 2000;
const GRACE = 1000;

export class HttpSocket implements ClientSocket {
  binaryType = '';
  readonly #listeners: Record<string, (event: object) => void> = {};
  readonly #abort = new AbortController();
  /** The secret that the POSTs name the link by. */
  #id: string | undefined;
  #unsent = '';
  #posts = 0;
  /** It stays set once the server has said that the link is gone, so that nothing more is posted. */
  #isPosting = false;
  #isGone = false;
  #cancelTimer: Cancel;

  /** @param explain - Is told of a mistake in the setup of the server, or of a proxy. */
  constructor(
    private readonly url: URL,
    private readonly fetch: Fetch,
    private readonly explain: (problem: string) => void,
  ) {
    this.#cancelTimer = startTimer(SUSPECT_AFTER, () => void this.#probe().catch(() => {}));
    this.#read().then(
      () => this.#fail('The response has ended.'),
      (cause: unknown) => this.#fail(reasonOf(cause)),
    );
  }

  get bufferedAmount(): number {
    return this.#unsent.length;
  }

  addEventListener(type: string, listener: (event: never) => void): void {
    this.#listeners[type] = listener as (event: object) => void;
  }

  send(text: string): void {
    this.#unsent += `${text}\n`;
    this.#startPosting();
  }

  close(): void {
    this.#end({ code: CLOSE_ABNORMAL, reason: '' });
  }

  get #hasEnded(): boolean {
    return this.#abort.signal.aborted;
  }

  async #request(route: 'open' | 'send', body: string | null): Promise<Response> {
    const { fetch } = this;
    const url = new URL(this.url);
    url.pathname = `${url.pathname.replace(/\/$/, '')}/fallback/${route}`;
    // Plain text needs no preflight. Cookies go with it, as they do with an upgrade.
    const init = { method: 'POST', body, credentials: 'include' } as const;
    return fetch(url.href, { ...init, signal: this.#abort.signal });
  }

  async #read(): Promise<void> {
    const response = await this.#request('open', null);
    if (!response.headers.get('content-type')?.includes('text/event-stream')) {
      return this.#refused(response);
    }
    const reader = (response.body as ReadableStream<Uint8Array>).getReader();
    const utf8 = new TextDecoder();
    let rest = '';
    let name = '';
    for (let chunk; !this.#hasEnded && !(chunk = await reader.read()).done;) {
      if (this.#isGone) this.#awaitEnd();
      const lines = utf8.decode(chunk.value, { stream: true }).split('\n');
      lines[0] = rest + lines[0];
      rest = lines.pop() as string;
      for (const line of lines) {
        if (line === '') name = '';
        else if (line.startsWith('event: ')) name = line.slice(7);
        else if (line.startsWith('data: ') && !this.#hasEnded) this.#onEvent(name, line.slice(6));
      }
    }
  }

  #onEvent(name: string, data: string): void {
    switch (name) {
      case '':
        return this.#listeners.message?.({ data });
      case 'deflate': {
        const { buffer } = Uint8Array.from(atob(data), (byte) => byte.charCodeAt(0));
        return this.#listeners.message?.({ data: buffer });
      }
      case 'link':
        this.#cancelTimer();
        this.#id = data;
        return this.#listeners.open?.({});
      case 'ping':
        return this.#startPosting();
      case 'close':
        return this.#end(JSON.parse(data) as object);
    }
  }

  async #refused(response: Response): Promise<void> {
    const { status } = response;
    const error = (await response.json().catch(() => {})) as Record<string, unknown> | undefined;
    const reason = typeof error?.message === 'string' ? oneLine(error.message) : '';
    // Any other 403 comes from a proxy, which may change its mind.
    if (status === 403 && error?.code === 'UNAUTHORIZED') {
      return this.#end({ code: CLOSE_DENIED, reason });
    }
    if (status < 300 || [404, 405, 426].includes(status)) {
      this.explain(
        `got status ${status} and no events. The server needs http: true, and a host must pass the requests under its path to handleRequest.`,
      );
    }
    this.#fail(`Status ${status}. ${reason}`);
  }

  async #probe(): Promise<void> {
    const { status } = await this.#request('send', '');
    await sleep(GRACE, this.#abort.signal);
    if (status !== fallback.POST_TAKEN || this.#id !== undefined || this.#hasEnded) return;
    this.explain(
      'gets nothing, though the server is up. A proxy holds the response back: turn its buffering off.',
    );
  }

  /** The messages of one turn share a POST. */
  #startPosting(): void {
    if (this.#isPosting) return;
    this.#isPosting = true;
    microtask(() => void this.#postAll());
  }

  async #postAll(): Promise<void> {
    do {
      // A cut must not part the two halves of a character.
      const isInPair = (this.#unsent.codePointAt(fallback.MAX_POST_LENGTH - 1) ?? 0) > 0xffff;
      const text = this.#unsent.slice(0, fallback.MAX_POST_LENGTH - Number(isInPair));
      this.#unsent = this.#unsent.slice(text.length);
      if (!(await this.#post(`${this.#id} ${++this.#posts}\n${text}`))) return;
    } while (this.#unsent);
    this.#isPosting = false;
  }

  /** Gives whether the server has taken it. If not, the link is ending. */
  async #post(body: string): Promise<boolean> {
    const { signal } = this.#abort;
    const retrier = new Retrier(createBackoff(undefined, { initial: 50, max: 1000 }));
    while (!this.#hasEnded) {
      const status = await this.#request('send', body).then(statusOf, () => 0);
      if (status === fallback.POST_TAKEN) return true;
      if (status === fallback.POST_GONE) return this.#awaitEnd();
      if (status === fallback.POST_PAUSED) await sleep(PAUSED_WAIT, signal);
      else if (mayPass(status) && retrier.failures < MAX_ATTEMPTS - 1) await retrier.pause(signal);
      else this.#postFailed(status);
    }
    return false;
  }

  #postFailed(status: number): void {
    // A later POST may also reach a server that has restarted since.
    if (status === fallback.POST_MISDIRECTED && this.#posts === 1) {
      this.explain('reaches several nodes that have no backplane. Give them one.');
    }
    this.#fail(status ? `A POST got status ${status}.` : 'A POST got no answer.');
  }

  /** The server has closed the link, and its last messages and its reason may still be on their way. */
  #awaitEnd(): false {
    this.#isGone = true;
    this.#cancelTimer();
    if (!this.#hasEnded)
      this.#cancelTimer = startTimer(GRACE, () => this.#fail('The link is gone.'));
    return false;
  }

  #fail(message: string): void {
    if (!this.#hasEnded) this.#listeners.error?.({ message });
    this.close();
  }

  #end(closeEvent: object): void {
    if (this.#hasEnded) return;
    this.#abort.abort();
    this.#cancelTimer();
    this.#listeners.close?.(closeEvent);
  }
}

/** A body that is left unread would keep its connection from being used again. */
function statusOf({ status, body }: Response): number {
  body?.cancel().catch(() => {});
  return status;
}

/** Whether the failure of a POST may pass. The status is 0 if there was no answer. */
function mayPass(status: number): boolean {
  return status === 0 || status === 408 || status >= 500;
}
