/** The part of a channel's `Peer` that games use. */
export interface GamePeer<Identity = unknown> {
  readonly id: string;
  readonly identity: Identity;
  readonly protocol: string;
  readonly isConnected: boolean;
  send(message: never): boolean;
}

export type PeerChange = 'connect' | 'disconnect' | 'resume' | 'end';
