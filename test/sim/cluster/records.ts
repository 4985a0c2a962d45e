import type { StoredRecord } from '../../../src/cluster/driver.js';

/** A Redis stream, as plain data that can be cloned. */
export interface Records {
  all: StoredRecord[];
  lastId: string;
  expiry: number;
}

export const noRecords = (): Records => ({ all: [], lastId: '0-0', expiry: Infinity });

const partsOf = (id: string) => [parseInt(id), Number(id.slice(id.indexOf('-') + 1))] as const;

/** Adds a record under an id that is later than the last, even if the clock went back. */
export function addRecord(records: Records, now: number, fields: object, maxLength = Infinity) {
  const [time, count] = partsOf(records.lastId);
  records.lastId = now > time ? `${now}-0` : `${time}-${count + 1}`;
  const texts = [];
  for (const [name, value] of Object.entries(fields)) texts.push(name, String(value));
  records.all.push([records.lastId, texts]);
  if (records.all.length > maxLength) records.all.shift();
  return records.lastId;
}

export function recordsAfter({ all }: Records, cursor: string) {
  if (all.length === 0 || all.at(-1)![0] === cursor) return [];
  const [time, count] = partsOf(cursor);
  let start = all.length;
  for (; start > 0; start--) {
    const [otherTime, otherCount] = partsOf(all[start - 1]![0]);
    if (otherTime < time || (otherTime === time && otherCount <= count)) break;
  }
  return all.slice(start);
}
