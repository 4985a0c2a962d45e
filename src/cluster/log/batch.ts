/*
 * How publications are written in Redis. A line is columns with tabs between them. Names and payloads
 * are JSON, which holds no raw tab or line break, so a script can split lines without parsing them.
 *
 * Every publication has a line: `to, topic, key, payload`. That is all that the first release reads.
 * What it does not know is in a second line, the extra:
 *
 *   toClient        `except`
 *   a named stream  `except, history, to, stream, params, key, payload`
 *
 * The line of a stream's publication is a placeholder, so no node can take it for a topic's message.
 */
import { failure } from '../../core/errors.js';
import type { HistoryLimits, Publication } from '../../server/feed/entry.js';
import type { BatchText, StoredStates } from '../driver.js';

const MAX_BATCH_SIZE = 512;
const MAX_BATCH_LENGTH = 2 ** 17;

/** Retires a key for a peer that cannot exist. The first release counts it, and sends it to no one. */
const PLACEHOLDER = '"-"\t"-"\t"-"\t';

/** A publication as it is stored, without line breaks. */
export interface Encoded {
  readonly line: string;
  readonly extra: string;
}

/** The publications that become one record of the log. Keeping only their text spares the garbage collector. */
export class LogBatch implements BatchText {
  count = 0;
  lines = '';
  /** Empty if no publication has an extra. Otherwise it has a line for each. */
  extras = '';
  outlivesLog = false;
  /** The length of its lines and extras, without line breaks. */
  length = 0;

  get isFull(): boolean {
    return this.count >= MAX_BATCH_SIZE || this.length >= MAX_BATCH_LENGTH;
  }

  add(publication: Publication, { line, extra } = encode(publication)): void {
    if (this.extras !== '') this.extras += `${extra}\n`;
    else if (extra !== '') this.extras = `${'\n'.repeat(this.count)}${extra}\n`;
    this.lines += `${line}\n`;
    this.length += line.length + extra.length;
    this.outlivesLog ||= publication.key !== undefined || publication.history !== undefined;
    this.count++;
  }

  publications(): Publication[] {
    const extras = this.extras.split('\n');
    const lines = this.lines.split('\n', this.count);
    return lines.map((line, index) => decode({ line, extra: extras[index] ?? '' }));
  }
}

export function toBatches(publications: Iterable<Publication>): LogBatch[] {
  const batches = [];
  let batch;
  for (const publication of publications) {
    if (!batch || batch.isFull) batches.push((batch = new LogBatch()));
    batch.add(publication);
  }
  return batches;
}

export function encode(publication: Publication): Encoded {
  const { stream, topic, to, except, history, key, json, unreadable } = publication;
  const message = `${toColumn(topic)}\t${toColumn(key)}\t${json ?? unreadable ?? ''}`;
  if (stream === undefined) return { line: `${toColumn(to)}\t${message}`, extra: toColumn(except) };
  const columns = [toColumn(except), toLimitsColumn(history), toColumn(to), toColumn(stream)];
  return { line: PLACEHOLDER, extra: `${columns.join('\t')}\t${message}` };
}

/** Throws `INVALID`. */
export function decode({ line, extra }: Encoded): Publication {
  if (extra.includes('\t')) return decodeStreamExtra(extra);
  const [to, topic, key, json] = split(line, 4);
  return {
    except: fromColumn(extra),
    to: fromColumn(to),
    topic: fromColumn(topic),
    key: fromColumn(key),
    json: json || undefined,
  };
}

/** Throws `INVALID`. */
export function decodeStreamExtra(extra: string): Publication {
  const [except, history, to, stream, params, key, json] = split(extra, 7);
  if (!stream) throw failure('INVALID', 'It names no stream.');
  return {
    except: fromColumn(except),
    history: fromLimitsColumn(history),
    to: fromColumn(to),
    stream: fromColumn(stream),
    topic: fromColumn(params),
    key: fromColumn(key),
    json: json || undefined,
  };
}

/** The field under which Redis keeps a state. */
export function stateFieldOf({ stream, topic, key }: Publication): string {
  return (stream === undefined ? [topic, key] : [stream, topic, key]).map(toColumn).join('\t');
}

/** Reads a field of one of the two hashes of states, with its payload. Throws `INVALID`. */
export function decodeState(hash: keyof StoredStates, field: string, payload: string): Publication {
  const text = `\t${field}\t${payload}`;
  const state =
    hash === 'states' ? decode({ line: text, extra: '' }) : decodeStreamExtra(`\t\t${text}`);
  if (state.key !== undefined && (state.json ?? '') === payload && !text.includes('\n'))
    return state;
  throw failure('INVALID', 'It is not a state of format 1.');
}

/** What retires a field, or `undefined` for a field that no publisher wrote. */
export function retirementOf(hash: keyof StoredStates, field: string): Publication | undefined {
  try {
    return decodeState(hash, field, '');
  } catch {
    return undefined;
  }
}

/** Splits off exactly `count` columns, of which the last is all the rest. Throws `INVALID`. */
export function split(line: string, count: number): string[] {
  const columns = [];
  let start = 0;
  while (columns.length < count - 1) {
    const tab = line.indexOf('\t', start);
    if (tab < 0) throw failure('INVALID', `It does not have ${count} columns.`);
    columns.push(line.slice(start, tab));
    start = tab + 1;
  }
  columns.push(line.slice(start));
  return columns;
}

export function toColumn(text: string | undefined): string {
  return text === undefined ? '' : JSON.stringify(text);
}

export function fromColumn(column: string | undefined): string | undefined {
  if (!column) return undefined;
  try {
    if (column.startsWith('"')) return JSON.parse(column) as string;
  } catch {
    // The error below says more than the parser's.
  }
  throw failure('INVALID', 'A name in it is not a JSON string.');
}

/** Gives `maxMessages,maxAge`, with nothing in the place of `Infinity`. */
function toLimitsColumn(limits: HistoryLimits | undefined): string {
  if (!limits) return '';
  return [limits.maxMessages, limits.maxAge].map((n) => (n === Infinity ? '' : n)).join();
}

function fromLimitsColumn(column: string | undefined): HistoryLimits | undefined {
  if (!column) return undefined;
  const [maxMessages = NaN, maxAge = NaN] = column.split(',').map((n) => Number(n || Infinity));
  if (maxMessages >= 0 && maxAge >= 0) return { maxMessages, maxAge };
  throw failure('INVALID', 'Its limits of history are not numbers.');
}
