import { within } from '../../core/clock.js';
import { failure } from '../../core/errors.js';
import { reasonOf } from '../../core/text.js';
import type { AccessChange, BackplaneNode } from '../../server/backplane.js';
import { MAX_ACCESS_CHANGES, type ChannelStore, type StoredRecord } from '../driver.js';
import { fromColumn } from '../log/batch.js';
import { toCount, toMap, type Decoder } from '../log/decoder.js';
import type { Snapshot } from '../log/snapshot.js';

/** Applies the changes of access that other nodes ask for, and answers them. */
export class AccessReceiver {
  /** Answers that wait for a connection. */
  #unsent: { readonly node: string; readonly text: string }[] = [];
  #store: ChannelStore | undefined;
  /** The id in the stream of changes to read on from. */
  cursor = '0-0';

  constructor(
    private readonly node: Pick<BackplaneNode, 'changeAccess' | 'report'>,
    private readonly decoder: Decoder,
    private readonly self: string,
    private readonly timeout: number,
  ) {}

  attach(store: ChannelStore): void {
    this.#store = store;
    for (const { node, text } of this.#unsent.splice(0)) this.#answer(node, text);
  }

  /** A node that starts has no peers to check again, but a client that was revoked while away may come. */
  async start(store: ChannelStore, { lastAccess, now }: Snapshot): Promise<void> {
    const changes = await store.loadAccessChanges('0-0');
    this.cursor = lastAccess;
    for (const [id, fields] of changes) {
      const change = this.#read(id, toMap(fields));
      const age = Math.max(0, now - parseInt(id));
      if (change?.type === 'revoke') await this.node.changeAccess({ ...change, age });
    }
  }

  /**
   * Starts each change, and waits for those from before `missedUntil` in Redis's time. Their callers
   * may have given up, so only this wait keeps later messages from a peer that has lost its access.
   * A fresh change holds no message up, because its caller is still waiting for the answer.
   */
  async apply(entries: readonly StoredRecord[], missedUntil: number): Promise<void> {
    const missed = [];
    for (const [id, fields] of entries) {
      const map = toMap(fields);
      this.skipTo(map.get('after') ?? this.cursor);
      this.cursor = id;
      const applied = this.#apply(id, map);
      if (parseInt(id) <= missedUntil) missed.push(applied);
    }
    if (missed.length === 0 || (await within(this.timeout, Promise.all(missed)))) return;
    const text = `A change of access that this node had missed took over ${this.timeout} ms, so messages go on without it.`;
    this.node.report(failure('TIMEOUT', text));
  }

  /** Moves past changes that Redis no longer has, and reports if this node had not read them. */
  skipTo(id: string): void {
    if (!isAfter(id, this.cursor)) return;
    this.cursor = id;
    const text =
      'This node was away from Redis for so long that it has missed calls of recheck or revoke. Restart it, or make them again.';
    this.node.report(failure('UNAVAILABLE', text));
  }

  async #apply(id: string, fields: ReadonlyMap<string, string>): Promise<void> {
    const from = fields.get('from');
    if (from === this.self) return;
    let outcome = 'failed';
    const change = this.#read(id, fields);
    try {
      if (change) await this.node.changeAccess(change);
      if (change) outcome = 'applied';
    } catch (cause) {
      const text = `Another node's change of access failed here: ${reasonOf(cause)}`;
      this.node.report(failure('UNAVAILABLE', text, cause));
    }
    if (from) this.#answer(from, `${toCount(fields.get('number'))} ${this.self} ${outcome}`);
  }

  #read(id: string, fields: ReadonlyMap<string, string>): AccessChange | undefined {
    try {
      const type = fields.get('type');
      const identityKey = fromColumn(fields.get('identityKey'));
      if ((type === 'recheck' || type === 'revoke') && identityKey !== undefined) {
        return { type, identityKey };
      }
      throw failure('INVALID', 'It is not a recheck or a revoke.');
    } catch (error) {
      this.decoder.fault(`change of access ${id}`, error);
      return undefined;
    }
  }

  /** An answer that is lost needs no report here, since the node that asked tells its caller. */
  #answer(node: string, text: string): void {
    const store = this.#store;
    if (store?.isOpen) store.addAnswer(node, text).catch(() => {});
    else if (this.#unsent.length < MAX_ACCESS_CHANGES) this.#unsent.push({ node, text });
  }
}

/** Compares the ids of two records. */
function isAfter(id: string, other: string): boolean {
  const [time = 0, count = 0] = id.split('-').map(Number);
  const [otherTime = 0, otherCount = 0] = other.split('-').map(Number);
  return time > otherTime || (time === otherTime && count > otherCount);
}
