import { canonicalParams } from '../../channel/params.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import type { BackplaneNode } from '../../server/backplane.js';
import { toEntry, unreadable, type Entry, type Publication } from '../../server/feed/entry.js';
import type { History } from '../../server/feed/journal.js';
import type { StoredRecord, StoredStates } from '../driver.js';
import { decode, decodeState, decodeStreamExtra, split } from './batch.js';

const MAX_KEYS_NAMED = 10;

/** Stands for a message of which not even the audience can be read, so every client gets the gap. */
const UNKNOWN = unreadable({ topic: undefined, to: undefined, key: undefined, json: undefined });

/** Consecutive entries of the channel, not yet checked. */
export interface StoredBatch {
  readonly epoch: string;
  /** The number of the entry before the first. A reader that is elsewhere has missed something. */
  readonly after: number;
  readonly seq: number;
  readonly from: string | undefined;
  readonly lines: readonly string[];
  readonly extras: readonly string[] | undefined;
}

export function toMap(fields: readonly string[]): Map<string, string> {
  const map = new Map<string, string>();
  for (let i = 0; i < fields.length; i += 2) map.set(fields[i] as string, fields[i + 1] as string);
  return map;
}

/** Gives NaN, which fails every comparison, for anything but a whole number. */
export function toCount(text: string | null | undefined): number {
  return /^\d{1,16}$/.test(text ?? '') ? Number(text) : NaN;
}

/** Validates what is read from Redis. Faults are gathered, so that a flood makes one report. */
export class Decoder {
  #faults = 0;
  #firstFault: ActorwireError | undefined;
  readonly #unreadableKeys = new Set<string>();

  constructor(
    private readonly node: Pick<BackplaneNode, 'check' | 'report'>,
    private readonly self: string,
  ) {}

  /** Gives `undefined` for what no publisher wrote. */
  batch([id, fields]: StoredRecord): StoredBatch | undefined {
    const map = toMap(fields);
    const epoch = map.get('epoch');
    const after = toCount(map.get('after'));
    const seq = toCount(map.get('seq'));
    const count = toCount(map.get('count'));
    const lines = map.get('lines')?.split('\n');
    const extras = map.get('extras')?.split('\n');
    const isWhole = (list: string[]): boolean => list.pop() === '' && list.length === count;
    if (
      epoch &&
      seq > after &&
      count > 0 &&
      lines &&
      isWhole(lines) &&
      (!extras || isWhole(extras))
    ) {
      return { epoch, after, seq, from: map.get('from'), lines, extras };
    }
    this.fault(`stream entry ${id}`, failure('INVALID', 'It is not a batch of format 1.'));
    return undefined;
  }

  /** An invalid message keeps its place in the order, where its audience is told of a gap. */
  entries({ seq, from, lines, extras }: StoredBatch): Entry[] {
    return lines.map((line, index) => {
      try {
        const publication = decode({ line, extra: extras?.[index] ?? '' });
        if (from === this.self) return toEntry(seq + index, publication);
        return this.#checked(seq + index, publication);
      } catch (error) {
        this.fault(`message ${seq + index}`, error);
        return toEntry(seq + index, UNKNOWN);
      }
    });
  }

  /** Reads the hashes of `toClient`'s and the streams' states, in the order of their publication. */
  states(stored: StoredStates, head: number): Entry[] {
    const states: Entry[] = [];
    for (const hash of ['states', 'streamStates'] as const) {
      for (const [field, value] of toMap(stored[hash])) {
        try {
          const [seq, payload = ''] = split(value, 2);
          const state = decodeState(hash, field, payload);
          if (payload === '' || !(toCount(seq) <= head)) {
            throw failure('INVALID', 'It is not a state of format 1.');
          }
          states.push(this.#checked(toCount(seq), state));
        } catch (error) {
          this.fault(`state ${quote(field)}`, error);
        }
      }
    }
    return states.sort((a, b) => a.seq - b.seq);
  }

  /** Reads the events that streams keep. redis/scripts/history.ts describes a record. */
  retained(records: readonly string[], head: number, now: number): History['retained'] & {} {
    const retained = [];
    for (const record of records) {
      try {
        const [id = '', time, extra = ''] = split(record, 3);
        const seq = toCount(id.slice(-16));
        const age = Math.max(0, now - toCount(time));
        const event = decodeStreamExtra(extra);
        if (!(seq <= head && age >= 0 && event.history)) {
          throw failure('INVALID', 'It is not an event of format 1.');
        }
        if (age <= event.history.maxAge) retained.push({ entry: this.#checked(seq, event), age });
      } catch (error) {
        this.fault(`history ${quote(record)}`, error);
      }
    }
    return retained;
  }

  fault(what: string, cause: unknown): void {
    if (this.#faults++ > 0) return;
    const { message, issues } = cause as ActorwireError;
    this.#firstFault = new ActorwireError('INVALID', `${what}: ${message}`, { issues });
  }

  reportFaults(): void {
    if (!this.#firstFault) return;
    const { message, issues } = this.#firstFault;
    const keys = [...this.#unreadableKeys];
    if (keys.length > MAX_KEYS_NAMED) keys[MAX_KEYS_NAMED] = 'and more';
    const named = keys.length > 0 ? ` This node has no value for ${keys.join(', ')}.` : '';
    const text = `Skipped ${this.#faults} invalid in Redis.${named} Does another channel or version share the prefix? The first is ${message}`;
    this.#faults = 0;
    this.#firstFault = undefined;
    this.#unreadableKeys.clear();
    this.node.report(new ActorwireError('INVALID', text, { issues, expose: false }));
  }

  /** What does not fit this node's contract keeps its audience, key and payload, as unreadable. */
  #checked(seq: number, publication: Publication): Entry {
    try {
      this.node.check(publication);
      return toEntry(seq, publication);
    } catch (error) {
      const { key, stream } = publication;
      const place = placeOf(publication);
      if (key !== undefined && this.#unreadableKeys.size <= MAX_KEYS_NAMED) {
        const isOnlyState = stream !== undefined && key === '';
        this.#unreadableKeys.add(`the ${isOnlyState ? 'state' : `key ${quote(key)}`}${place}`);
      }
      this.fault(`message ${seq}${place}`, error);
      return toEntry(seq, unreadable(publication));
    }
  }
}

/** Names the topic of a publication, or its stream with the params if that has any. */
function placeOf({ stream, topic }: Publication): string {
  const inTopic = topic === undefined ? '' : ` in ${quote(topic)}`;
  if (stream === undefined) return inTopic;
  return `${topic === canonicalParams(undefined) ? '' : inTopic} of the stream ${quote(stream)}`;
}
