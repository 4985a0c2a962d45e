/*
 * Takes a POST of the fallback to the node that holds its link, and brings the status back. Both are
 * mail, which is lost if a node or the shared server fails. The client then sends the same POST again,
 * and its link knows a repeat by the number, so nothing is repeated here.
 */
import { POST_UNDELIVERED } from '../channel/fallback.js';
import { startDeadline } from '../core/clock.js';
import type { ChannelStore } from './driver.js';

// The POSTs that wait for other nodes may hold this many characters together.
const MAX_WAITING_LENGTH = 16 * 2 ** 20;
const MAIL_PER_READ = 256;
const READ_WAIT = 1000;
// A mail's first line is `post number node` or `status number status`.
const FIRST_LINE = /^(post|status) (\d+) ([\w-]+)\n/;

export class Forwarder {
  readonly #waiting = new Map<number, (status: number) => void>();
  #waitingLength = 0;
  #lastNumber = 0;
  #store: ChannelStore | undefined;

  constructor(
    readonly self: string,
    private readonly timeout: number,
  ) {}

  attach(store: ChannelStore): void {
    this.#store = store;
  }

  forward(node: string, post: string): Promise<number> {
    return new Promise((resolve) => {
      if (this.#waitingLength + post.length > MAX_WAITING_LENGTH) return resolve(POST_UNDELIVERED);
      const number = ++this.#lastNumber;
      const settle = (status: number): void => {
        if (!this.#waiting.delete(number)) return;
        this.#waitingLength -= post.length;
        cancelDeadline();
        resolve(status);
      };
      const cancelDeadline = startDeadline(this.timeout, () => settle(POST_UNDELIVERED));
      this.#waiting.set(number, settle);
      this.#waitingLength += post.length;
      void this.#send(node, `post ${number} ${this.self}\n${post}`).then(
        (isSent) => isSent || settle(POST_UNDELIVERED),
      );
    });
  }

  /** Reads this node's mail. It blocks its connection, and so needs one of its own. */
  async run(
    store: ChannelStore,
    working: () => void,
    deliver: (post: string) => number,
  ): Promise<never> {
    for (let wait = 0; ; wait = READ_WAIT) {
      for (const mail of await store.takeMail(MAIL_PER_READ, wait)) {
        const [line = '', type, number, detail = ''] = FIRST_LINE.exec(mail) ?? [];
        if (type === 'status') this.#waiting.get(Number(number))?.(statusOf(detail));
        if (type !== 'post') continue;
        void this.#send(detail, `status ${number} ${deliver(mail.slice(line.length))}\n`);
      }
      working();
    }
  }

  close(): void {
    for (const settle of this.#waiting.values()) settle(POST_UNDELIVERED);
  }

  /** A failure needs no report here: an outage has one of its own, and the client is told. */
  async #send(node: string, mail: string): Promise<boolean> {
    return (await this.#store?.addMail(node, mail).catch(() => false)) === true;
  }
}

/** Writing a status that is none would throw. */
function statusOf(text: string): number {
  return /^[2-5]\d\d$/.test(text) ? Number(text) : POST_UNDELIVERED;
}
