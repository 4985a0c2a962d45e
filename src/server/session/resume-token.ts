import { createHash } from 'node:crypto';
import { randomBytes, wallTime } from '../../core/env.js';
import { randomText } from '../../core/random-text.js';

const TIME_BYTES = 6;
const MAX_CLOCK_SKEW = 86_400_000;

/** What a client presents to resume. To the client it is one opaque string. */
export class ResumeToken {
  private constructor(
    /** The client keeps the same secret from node to node. */
    private readonly secret: string,
    /** The nonce names one session on one node, which alone knows which commands have run. */
    readonly nonce: string,
    /** The id follows from the secret and the identity, so any node can check it with no shared storage. */
    readonly peerId: string,
  ) {}

  static issue(identityKey: string): ResumeToken {
    const secret = randomText(18);
    return new ResumeToken(secret, newNonce(), peerIdOf(secret, identityKey));
  }

  /** Gives `undefined` for a token that is malformed, or was issued to another identity. */
  static read(text: string, identityKey: string): ResumeToken | undefined {
    const [, secret, nonce = '', peerId] =
      /^([\w-]{24})\.([\w-]{12})\.([\w-]{20})$/.exec(text) ?? [];
    return secret && peerId === peerIdOf(secret, identityKey)
      ? new ResumeToken(secret, nonce, peerId)
      : undefined;
  }

  /** For a new session of the same peer. */
  reissue(): ResumeToken {
    return new ResumeToken(this.secret, newNonce(), this.peerId);
  }

  /** When its session began, as `Date.now()` counts. */
  get issuedAt(): number {
    const time = Buffer.from(this.nonce, 'base64url').readUIntBE(0, TIME_BYTES);
    // The first release made the whole nonce random, which nearly always reads as the far future.
    return time > wallTime() + MAX_CLOCK_SKEW ? 0 : time;
  }

  toString(): string {
    return `${this.secret}.${this.nonce}.${this.peerId}`;
  }
}

function newNonce(): string {
  const nonce = Buffer.from(randomBytes(9));
  nonce.writeUIntBE(wallTime(), 0, TIME_BYTES);
  return nonce.toString('base64url');
}

function peerIdOf(secret: string, identityKey: string): string {
  return createHash('sha256')
    .update(secret)
    .update(identityKey)
    .digest()
    .toString('base64url', 0, 15);
}
