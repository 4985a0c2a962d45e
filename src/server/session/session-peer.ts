import { checkOption } from '../../core/options.js';
import type { Peer } from '../peer.js';
import { messageOf } from '../publications.js';
import type { Session } from './session.js';

/** The face of a session that applications see. */
export class SessionPeer implements Peer {
  readonly #session: Session;

  constructor(
    session: Session,
    readonly id: string,
    public identity: unknown,
    readonly protocol: Peer['protocol'],
  ) {
    this.#session = session;
  }

  get isConnected(): boolean {
    return this.#session.link !== undefined;
  }

  send(message: unknown): boolean {
    const { host, isOver } = this.#session;
    const publication = messageOf(host.node.contract, message, undefined, this.id);
    // A peer can leave at any moment, and must not be able to make its server throw by that.
    if (isOver || host.node.isClosing) return false;
    host.node.publish(publication);
    return true;
  }

  close(reason = 'The server dismissed this client.'): void {
    checkOption('The reason', reason, typeof reason === 'string', 'a string');
    // A close frame holds no more than this.
    this.#session.dismiss(reason.slice(0, 123));
  }
}
