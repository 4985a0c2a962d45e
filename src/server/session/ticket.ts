import { createHash, randomBytes } from 'node:crypto';

/** What a client presents to resume. To the client it is one opaque string. */
export class Ticket {
  private constructor(
    /** Stays with the client from node to node. */
    private readonly secret: string,
    /** Names one session on one node, which alone knows which commands have run. */
    readonly nonce: string,
    /** Follows from the secret and the identity, so any node can check it with no shared storage. */
    readonly peerId: string,
  ) {}

  static issue(identityKey: string): Ticket {
    const secret = randomText(18);
    return new Ticket(secret, randomText(9), peerIdOf(secret, identityKey));
  }

  /** Gives `undefined` for a ticket that is malformed, or was issued to another identity. */
  static read(text: string, identityKey: string): Ticket | undefined {
    const [, secret, nonce = '', peerId] =
      /^([\w-]{24})\.([\w-]{12})\.([\w-]{20})$/.exec(text) ?? [];
    return secret && peerId === peerIdOf(secret, identityKey)
      ? new Ticket(secret, nonce, peerId)
      : undefined;
  }

  /** For a new session of the same peer. */
  reissue(): Ticket {
    return new Ticket(this.secret, randomText(9), this.peerId);
  }

  toString(): string {
    return `${this.secret}.${this.nonce}.${this.peerId}`;
  }
}

function randomText(bytes: number): string {
  return randomBytes(bytes).toString('base64url');
}

function peerIdOf(secret: string, identityKey: string): string {
  return createHash('sha256')
    .update(secret)
    .update(identityKey)
    .digest()
    .toString('base64url', 0, 15);
}
