import { ActorwireError, failure } from '../core/errors.js';
import { quote } from '../core/text.js';
import type { BackplaneNode } from '../server/backplane.js';
import { toEntry, unreadable, type Entry } from '../server/feed/entry.js';
import { fromLine } from './lines.js';

/** An entry of a stream as Redis gives it: an id, then names and values in turn. */
export type StreamEntry = readonly [id: string, fields: readonly string[]];

/** Consecutive entries of the channel, not yet checked. */
export interface StoredBatch {
  readonly epoch: string;
  /** The number of the entry before the first. A reader that is elsewhere has missed something. */
  readonly after: number;
  readonly seq: number;
  readonly from: string | undefined;
  readonly lines: readonly string[];
}

export function toMap(fields: readonly string[]): Map<string, string> {
  const map = new Map<string, string>();
  for (let i = 0; i < fields.length; i += 2) map.set(fields[i] as string, fields[i + 1] as string);
  return map;
}

/** Validates what is read from Redis. Faults are gathered, so that a flood makes one report. */
export class Decoder {
  #faults = 0;
  #firstFault: ActorwireError | undefined;

  constructor(
    private readonly node: Pick<BackplaneNode, 'check' | 'report'>,
    private readonly self: string,
  ) {}

  /** Gives `undefined` for what no publisher wrote. */
  batch([id, fields]: StreamEntry): StoredBatch | undefined {
    const map = toMap(fields);
    const epoch = map.get('epoch');
    const after = toCount(map.get('after'));
    const seq = toCount(map.get('seq'));
    const lines = map.get('lines')?.split('\n');
    const isWhole = lines?.pop() === '' && lines.length === toCount(map.get('count'));
    if (epoch && seq > after && isWhole && lines.length > 0) {
      return { epoch, after, seq, from: map.get('from'), lines };
    }
    this.fault(`stream entry ${id}`, failure('INVALID', 'It is not a batch of format 1.'));
    return undefined;
  }

  /** An invalid line keeps its place in the order, where clients are told of a gap. */
  entries({ seq, from, lines }: StoredBatch): Entry[] {
    return lines.map((line, index) => {
      let topic, to;
      try {
        const publication = fromLine(line);
        ({ topic, to } = publication);
        if (from !== this.self) this.node.check(publication);
        return toEntry(seq + index, publication);
      } catch (error) {
        this.fault(`message ${seq + index}`, error);
        return toEntry(seq + index, unreadable({ topic, to, key: undefined, json: undefined }));
      }
    });
  }

  /** Reads the hash of states, in the order in which they were published. */
  states(hash: readonly string[], head: number): Entry[] {
    const states = [];
    for (const [slot, value] of toMap(hash)) {
      try {
        const tab = value.indexOf('\t');
        const seq = toCount(value.slice(0, tab));
        const publication = fromLine(`\t${slot}${value.slice(tab)}`);
        if (!(seq <= head) || publication.key === undefined || publication.json === undefined) {
          throw failure('INVALID', 'It is not a state of format 1.');
        }
        this.node.check(publication);
        states.push(toEntry(seq, publication));
      } catch (error) {
        this.fault(`state ${quote(slot)}`, error);
      }
    }
    return states.sort((a, b) => a.seq - b.seq);
  }

  fault(what: string, cause: unknown): void {
    if (this.#faults++ > 0) return;
    const { message, issues } = cause as ActorwireError;
    this.#firstFault = new ActorwireError('INVALID', `${what}: ${message}`, { issues });
  }

  reportFaults(): void {
    if (!this.#firstFault) return;
    const { message, issues } = this.#firstFault;
    const text = `Skipped ${this.#faults} invalid in Redis. Does another channel or version share the prefix? The first is ${message}`;
    this.#faults = 0;
    this.#firstFault = undefined;
    this.node.report(new ActorwireError('INVALID', text, { issues, expose: false }));
  }
}

/** Gives NaN, which fails every comparison, for anything but a whole number. */
export function toCount(text: string | null | undefined): number {
  return /^\d{1,16}$/.test(text ?? '') ? Number(text) : NaN;
}
