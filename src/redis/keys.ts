import { randomBytes } from 'node:crypto';

/** The keys of one channel, as one process uses them. docs/several-nodes.md describes each. */
export class Keys {
  /** Names this process in Redis. */
  readonly self = randomBytes(9).toString('base64url');
  readonly meta: string;
  readonly stream: string;
  readonly states: string;
  readonly presence: string;
  /** In the order in which scripts/script.ts names them. */
  readonly forScripts: readonly string[];
  readonly #base: string;

  constructor(tag: string) {
    const base = (this.#base = `${tag}:v1:`);
    this.forScripts = [
      (this.meta = `${base}meta`),
      (this.stream = `${base}stream`),
      `${base}sizes`,
      `${base}receipt:${this.self}`,
      (this.states = `${base}states`),
      `${base}changed`,
      `${tag}:format`,
      `${base}nodes`,
      (this.presence = `${base}presence`),
      this.peersOf(this.self),
    ];
  }

  peersOf(node: string): string {
    return `${this.#base}peers:${node}`;
  }
}
