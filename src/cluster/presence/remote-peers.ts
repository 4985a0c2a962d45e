import { parseJson } from '../../channel/frames.js';
import { failure } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import type { BackplaneNode } from '../../server/backplane.js';
import type { MemberStore, StoredRecord } from '../driver.js';
import { fromColumn } from '../log/batch.js';
import { toCount, toMap, type Decoder } from '../log/decoder.js';
import type { Membership } from '../membership.js';

interface RemoteNode {
  version: number;
  /** The version that Redis listed for this node at the last beat. */
  listed: number;
  readonly peers: Map<string, string>;
}

/** Follows the peers of the other nodes. A node's whole list is read only if a change was missed. */
export class RemotePeers {
  readonly #nodes = new Map<string, RemoteNode>();
  /** The id in the presence stream to read on from. */
  cursor = '0-0';

  constructor(
    private readonly node: Pick<BackplaneNode, 'presenceChanged'>,
    private readonly decoder: Decoder,
    private readonly membership: Membership,
    /** Called when Redis does not list this node itself. */
    private readonly onUnlisted: () => void,
  ) {}

  /** Redis may have lost data in an outage, so its ids may have gone back. */
  rewind(): void {
    this.cursor = '0-0';
  }

  async updateNodes(store: MemberStore, alive: ReadonlyMap<string, number>): Promise<void> {
    if (!alive.has(this.membership.self)) this.onUnlisted();
    for (const [name, version] of alive) {
      const known = this.#nodes.get(name);
      // A version that was listed a beat ago, and has still not been read, was missed.
      if (known && known.version >= known.listed) known.listed = version;
      else await this.#load(store, name);
    }
    for (const [name, { peers }] of this.#nodes) {
      if (this.membership.isPresent(name)) continue;
      for (const field of peers.keys()) this.#set(name, peers, field, '');
      this.#nodes.delete(name);
    }
  }

  async apply(store: MemberStore, entries: readonly StoredRecord[]): Promise<void> {
    const outdated = new Set<string>();
    for (const [id, fields] of entries) {
      this.cursor = id;
      const map = toMap(fields);
      const name = map.get('node');
      const version = toCount(map.get('version'));
      if (!name || Number.isNaN(version)) {
        this.decoder.fault(`presence entry ${id}`, failure('INVALID', 'It is not of format 1.'));
        continue;
      }
      const known = this.#nodes.get(name);
      const lines = map.get('lines');
      if (known?.version === version - 1 && lines !== undefined) {
        known.version = version;
        for (const line of lines.split('\n').slice(0, -1)) {
          const tab = line.lastIndexOf('\t');
          this.#set(name, known.peers, line.slice(0, tab), line.slice(tab + 1));
        }
      } else if (!known || known.version < version) outdated.add(name);
    }
    for (const name of outdated) await this.#load(store, name);
  }

  async #load(store: MemberStore, name: string): Promise<void> {
    if (name === this.membership.self) return;
    const stored = toMap(await store.loadPeers(name));
    const version = toCount(stored.get('version'));
    if (Number.isNaN(version)) return;
    stored.delete('version');
    const peers = this.#nodes.get(name)?.peers ?? new Map<string, string>();
    this.#nodes.set(name, { version, listed: version, peers });
    for (const field of peers.keys()) if (!stored.has(field)) this.#set(name, peers, field, '');
    for (const [field, value] of stored) this.#set(name, peers, field, value);
  }

  /** An empty value takes the peer away. */
  #set(name: string, peers: Map<string, string>, field: string, value: string): void {
    if ((peers.get(field) ?? '') === value) return;
    try {
      const [first, id, stream, params] = field.split('\t').map(fromColumn);
      const topic = stream === undefined ? first : params;
      if (id === undefined) throw failure('INVALID', 'It names no peer.');
      const isPresent = value !== '';
      const { identity } = Object(isPresent && parseJson(value)) as { identity?: unknown };
      if (isPresent) peers.set(field, value);
      else peers.delete(field);
      this.node.presenceChanged(name, { stream, topic, id, identity, isPresent });
    } catch (error) {
      this.decoder.fault(`peer ${quote(field)}`, error);
    }
  }
}
