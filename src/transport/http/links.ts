import * as fallback from '../../channel/fallback.js';
import type { ActorwireError } from '../../core/errors.js';
import { exposed } from '../../core/exposure.js';
import { randomText } from '../../core/random-text.js';
import { hiddenError } from '../../http/responses.js';
import type { LinkOwner } from '../stream-link.js';
import type { HttpCall } from './call.js';
import { HttpLink } from './link.js';

/** How a node reaches the links of the others. */
export interface Forwarding {
  /** The name of this node. */
  readonly self: string;
  /** Has another node `deliver` a POST, and gives the status. It never rejects. */
  forward(node: string, post: string): Promise<number>;
}

/** An endpoint, as its links by HTTP see it. */
export interface HttpLinkOwner extends LinkOwner {
  /** `undefined` on a node that has no backplane. */
  forwarding(): Forwarding | undefined;
}

// The first line of a POST holds the link's id, which begins with its node, and the number of the POST.
const FIRST_LINE = /^(([\w-]{1,64})\.[\w-]{24}) (\d{1,15})\n/;

/** The fallback's links on one node, and the way of each POST to its link. */
export class HttpLinks {
  readonly #byId = new Map<string, HttpLink>();
  readonly #owner: HttpLinkOwner;
  readonly #linkOwner: LinkOwner;
  readonly #ownName = randomText(9);
  #posts = 0;

  constructor(owner: HttpLinkOwner) {
    this.#owner = owner;
    this.#linkOwner = {
      limits: owner.limits,
      report: owner.report,
      release: (link) => {
        this.#byId.delete((link as HttpLink).id);
        owner.release(link);
      },
    };
  }

  get size(): number {
    return this.#byId.size;
  }

  open(call: HttpCall): HttpLink {
    const link = new HttpLink(`${this.#self}.${randomText(18)}`, call, this.#linkOwner);
    this.#byId.set(link.id, link);
    return link;
  }

  /** Answers a POST. A full or closing server takes it too, since the link that it is for was let in. */
  async post(call: HttpCall): Promise<void> {
    // Each client has one POST in flight, so more than this many are no clients'.
    if (this.#posts >= this.#owner.limits.maxConnections) return call.answer(fallback.POST_PAUSED);
    this.#posts++;
    call.onEnd = (): void => void this.#posts--;
    let post;
    try {
      post = String(await call.readBody(fallback.MAX_POST_BYTES, textOf));
    } catch (error) {
      return this.#refuse(call, error as ActorwireError);
    }
    // A client whose response does not begin asks with an empty POST whether the server is up.
    if (post === '') return call.answer(fallback.POST_TAKEN);
    const node = FIRST_LINE.exec(post)?.[2];
    if (node === undefined || node === this.#self) return call.answer(this.deliver(post));
    const forwarded = await this.#owner.forwarding()?.forward(node, post);
    call.answer(forwarded ?? fallback.POST_MISDIRECTED);
  }

  /** Gives a POST to its link on this node, and gives the status. */
  deliver(post: string): number {
    const [line, id = '', , number] = FIRST_LINE.exec(post) ?? [];
    if (line === undefined) return fallback.POST_MALFORMED;
    return this.#byId.get(id)?.take(Number(number), post.slice(line.length)) ?? fallback.POST_GONE;
  }

  get #self(): string {
    return this.#owner.forwarding()?.self ?? this.#ownName;
  }

  #refuse(call: HttpCall, error: ActorwireError): void {
    call.fail(exposed(error) ?? hiddenError(error));
    if (!error.expose) this.#owner.report(error);
  }
}

/** A host's parser gives plain text as it is. Anything else was sent as another type, and is malformed. */
function textOf(parsed: unknown): string {
  return typeof parsed === 'string' ? parsed : '?';
}
