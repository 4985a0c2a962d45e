import { randomHex } from '../../core/random-text.js';
import type { BackplaneNode } from '../../server/backplane.js';
import { channelLimits } from '../../server/options.js';
import type { Amendment, LogStatus, LogStore, Meta } from '../driver.js';
import { toCount } from './decoder.js';
import { birthOf, type Position } from './lineage.js';
import { expectationOf, lineageOf, STATE_HASHES } from './provenance.js';

export type LogLimits = Pick<BackplaneNode, 'replay' | 'maxKeys' | 'maxHistoryBytes'>;

/**
 * Gives the epoch, and begins a new one if Redis is empty or has lost what the caller has `seen`.
 * Every connection calls it first. A node sets the limits, and a publisher leaves them.
 */
export async function join(store: LogStore, seen: Position, limits?: LogLimits): Promise<string> {
  for (;;) {
    const repair = new LogRepair(await store.inspect(), seen);
    const { expect, set, empty } = repair;
    const fields = limitFields(limits ?? channelLimits({}));
    const amendment = { expect, empty, set: limits ? { ...set, ...fields } : set };
    // If another process has changed the meta meanwhile, the decision is made again.
    if (await store.amend({ ...amendment, setIfAbsent: fields })) return repair.epoch;
  }
}

function limitFields({ replay, maxKeys, maxHistoryBytes }: LogLimits): Record<string, string> {
  const { maxMessages, maxBytes, maxAge } = replay;
  const limits = Object.entries({ maxMessages, maxBytes, maxAge, maxKeys, maxHistoryBytes });
  return Object.fromEntries(
    limits.map(([name, value]) => [name, String(Math.min(value, Number.MAX_SAFE_INTEGER))]),
  );
}

/** What must change in Redis before a process that has `seen` a position can use the log. */
class LogRepair {
  readonly expect: Amendment['expect'];
  readonly set: Record<string, string | null> = {};
  readonly empty: Amendment['empty'][number][] = [];
  /** The meta as it will be after the changes so far. */
  #meta: Record<string, string | undefined>;

  constructor(
    private readonly status: LogStatus,
    private readonly seen: Position,
  ) {
    this.#meta = { ...status.meta };
    this.expect = expectationOf(status.meta);
    if (this.epoch === '') this.#startEmpty();
    else {
      if (status.run !== status.meta.run) this.#skipNumbers();
      if (this.#hasLostSeen()) {
        // Tracking that began at the restart already covers this loss.
        if (this.#meta.skipEpoch === this.epoch) this.#write({ skipEnd: '$head' });
        else this.#invitePutBack();
        this.#beginEpoch();
      }
    }
    this.#alignStreams();
  }

  get epoch(): string {
    return this.#meta.epoch ?? '';
  }

  #hasLostSeen(): boolean {
    const { seen, epoch } = this;
    if (seen.epoch === epoch) return !lineageOf(this.#meta).has(seen);
    return birthOf(seen.epoch) > birthOf(epoch);
  }

  #startEmpty(): void {
    this.empty.push('meta', 'states');
    this.#meta = {};
    this.#write({ head: '0', next: '1', run: this.status.run });
    this.#invitePutBack();
    this.#beginEpoch();
  }

  /** A Redis that restarted may have lost its last writes. Skipping to its clock leaves their numbers unused. */
  #skipNumbers(): void {
    const { run, micros } = this.status;
    const next = String(Math.max(toCount(this.#meta.next) || 0, micros));
    this.#invitePutBack();
    this.#write({ run, next, skipEpoch: this.epoch, skipAfter: '$head', skipTo: next });
  }

  /** From here on, a node that knows of a position that Redis does not may put its states back. */
  #invitePutBack(): void {
    const meta: Meta = { ...this.#meta };
    this.empty.push('changed');
    for (const hash of STATE_HASHES) {
      this.#write({
        [`${hash}Lineage`]: lineageOf(meta, hash).toString(),
        [`${hash}Tips`]: `${this.epoch} $head`,
      });
    }
    this.#write({ statesEpoch: this.epoch, statesHead: '$head' });
    this.#write({ skipEpoch: null, skipAfter: null, skipTo: null, skipEnd: null });
  }

  #beginEpoch(): void {
    const now = Math.floor(this.status.micros / 1000);
    const birth = Math.max(now, birthOf(this.seen.epoch) + 1, birthOf(this.epoch) + 1);
    this.empty.push('log');
    this.#write({ epoch: `${birth}-${randomHex(4)}`, count: '0', bytes: '0' });
  }

  /** The first release repairs the log but knows no streams, so theirs is done from what is stored. */
  #alignStreams(): void {
    const { streamsEpoch, streamWriteEpoch = '', streamWriteSeq = '0' } = this.#meta;
    if (streamsEpoch === undefined) this.empty.push('streamStates');
    if (streamsEpoch !== this.epoch) {
      // Messages were lost between the epochs, so an older history would have a hole.
      this.empty.push('history');
      this.#write({ streamsEpoch: this.epoch, historyBytes: '0' });
    }
    if (this.empty.includes('changed') || this.status.tracking === 'unmarked') {
      this.#write({ streamStatesEpoch: streamWriteEpoch, streamStatesHead: streamWriteSeq });
    }
  }

  #write(fields: Amendment['set']): void {
    for (const [name, value] of Object.entries(fields)) {
      this.set[name] = value;
      this.#meta[name] = value?.replace('$head', this.#meta.head ?? '0');
    }
  }
}
