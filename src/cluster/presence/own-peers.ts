import { macrotask } from '../../core/env.js';
import { failure, type Report } from '../../core/errors.js';
import type { PresenceChange } from '../../server/presence.js';
import type { Announcement, ChannelStore, Term } from '../driver.js';
import { toColumn } from '../log/batch.js';

const MAX_CHANGES_PER_WRITE = 1000;

/** Keeps this node's peers in Redis. It sends changes, or the whole list if Redis may have missed one. */
export class OwnPeers {
  /** Each value is `{ identity }` in JSON. */
  readonly #present = new Map<string, string>();
  readonly #changed = new Set<string>();
  #store: ChannelStore | undefined;
  #writing: Promise<void> | undefined;
  #version = 0;
  #mustSendWhole = true;
  #hasLeft = false;

  constructor(
    private readonly term: Term,
    private readonly report: Report,
  ) {}

  change({ stream, topic, id, identity, isPresent }: PresenceChange): void {
    if (this.#hasLeft) return;
    // The first release reads two columns. It files a stream's watchers under the empty topic,
    // which no one can ask for.
    const columns = stream === undefined ? [topic, id] : ['', id, stream, topic];
    const field = columns.map(toColumn).join('\t');
    if (isPresent) this.#present.set(field, this.#serialise(id, identity));
    else this.#present.delete(field);
    // With no connection, noting every peer that came and went would have no bound.
    if (!this.#store?.isOpen) return;
    this.#changed.add(field);
    this.#schedule();
  }

  attach(store: ChannelStore): void {
    this.#store = store;
    this.resend();
  }

  /** Sends all peers again, for when Redis may have lost them. */
  resend(): void {
    this.#mustSendWhole = true;
    this.#schedule();
  }

  /** Takes every peer away at once. Resolves when Redis knows, or cannot be told. */
  async leave(): Promise<void> {
    this.#hasLeft = true;
    this.#present.clear();
    this.resend();
    await this.#writing;
  }

  #serialise(id: string, identity: unknown): string {
    try {
      return JSON.stringify({ identity });
    } catch (cause) {
      const message = `Peer ${id}: its identity has no JSON form, so other nodes list it without one.`;
      this.report(failure('INVALID', message, cause));
      return '{}';
    }
  }

  #schedule(): void {
    this.#writing ??= this.#write();
  }

  async #write(): Promise<void> {
    await new Promise<void>(macrotask);
    while (this.#store?.isOpen && (this.#mustSendWhole || this.#changed.size > 0)) {
      const store = this.#store;
      try {
        if (!(await store.announce(this.term, this.#take()))) this.#mustSendWhole = true;
      } catch (error) {
        store.end(error);
      }
    }
    this.#writing = undefined;
  }

  #take(): Announcement {
    const isWhole = this.#mustSendWhole;
    const lines = [];
    this.#mustSendWhole = false;
    if (isWhole) this.#changed.clear();
    for (const field of isWhole ? this.#present.keys() : this.#changed) {
      if (!isWhole && lines.length === MAX_CHANGES_PER_WRITE) break;
      this.#changed.delete(field);
      lines.push(`${field}\t${this.#present.get(field) ?? ''}\n`);
    }
    return { version: ++this.#version, isWhole, lines: lines.join('') };
  }
}
