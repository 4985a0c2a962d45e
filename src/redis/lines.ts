/*
 * A publication in Redis is one line of four columns: to, topic, key and payload. Each is JSON or
 * empty. JSON holds no raw tab or line break, so a script can split lines without parsing them.
 */
import { failure } from '../core/errors.js';
import type { Publication } from '../server/feed/entry.js';

const MAX_BATCH_LINES = 512;
const MAX_BATCH_LENGTH = 2 ** 17;

/** The lines that become one entry of the stream. */
export class Batch {
  text = '';
  count = 0;

  get isFull(): boolean {
    return this.count >= MAX_BATCH_LINES || this.text.length >= MAX_BATCH_LENGTH;
  }

  add(line: string): void {
    this.text += line;
    this.count++;
  }
}

export function toLine({ to, topic, key, json = '' }: Publication): string {
  return `${toColumn(to)}\t${toColumn(topic)}\t${toColumn(key)}\t${json}\n`;
}

/** Takes a line without its line break. Throws `INVALID`. */
export function fromLine(line: string): Publication {
  const first = line.indexOf('\t');
  const second = line.indexOf('\t', first + 1);
  const third = line.indexOf('\t', second + 1);
  if (second < 0 || third < 0) throw failure('INVALID', 'It does not have four columns.');
  return {
    to: fromColumn(line.slice(0, first)),
    topic: fromColumn(line.slice(first + 1, second)),
    key: fromColumn(line.slice(second + 1, third)),
    json: line.slice(third + 1) || undefined,
  };
}

export function toColumn(text: string | undefined): string {
  return text === undefined ? '' : JSON.stringify(text);
}

export function fromColumn(column: string): string | undefined {
  if (column === '') return undefined;
  try {
    if (column.startsWith('"')) return JSON.parse(column) as string;
  } catch {
    // Refused below.
  }
  throw failure('INVALID', 'A name in it is not a JSON string.');
}
