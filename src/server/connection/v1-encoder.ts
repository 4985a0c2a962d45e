// The one place where the server's actorwire.v1 frames are written. Payloads are JSON already, so
// they are spliced in instead of being serialised again.
import { changeBetween } from '../../channel/change.js';
import type { Hello } from '../../channel/client-frames.js';
import { batchFrames } from '../../channel/frames.js';
import { spliceBetween } from '../../channel/list-change.js';
import type { Address, ServerFrame } from '../../channel/server-frames.js';
import { Parcel } from '../../transport/link.js';
import { isList, isUnreadable, type Batch, type Entry } from '../feed/entry.js';
import type { ReplyFrame } from '../session/replies.js';

// This is well under the 1 MiB that many WebSocket libraries accept by default.
const MAX_MESSAGE_LENGTH = 64 * 1024;

// A format is a sum of these. It is also the index of its encoding in a batch.
const MSGS = 1;
const STATES = 2;
const DEFLATE = 4;
const CHANGES = 8;
const SPLICES = 16;
/** The index in a batch that no format of this dialect uses. */
export const PLAIN_FORMAT = 32;

/** What a client's hello says that it can read. */
export type Format = number;

export function formatOf({ msgs, changes, splices, deflate }: Hello): Format {
  const states = changes ? STATES | (splices ? SPLICES : 0) : 0;
  return (msgs ? MSGS : 0) | states | (deflate ? DEFLATE : 0);
}

export function deflates(format: Format): boolean {
  return (format & DEFLATE) !== 0;
}

/** Each subscription begins with five of the frames that are written out here, which halves their cost. */
export function encodeFrame(frame: ServerFrame): string {
  switch (frame.t) {
    case 'snapshot':
    case 'synced':
      return `{"t":"${frame.t}"${addressFields(frame)}}`;
    case 'status':
      return `{"t":"status"${addressFields(frame)},"status":"${frame.status}"}`;
    case 'position': {
      const epoch = frame.epoch === undefined ? '' : `,"epoch":${JSON.stringify(frame.epoch)}`;
      const held = frame.held ? ',"held":true' : '';
      return `{"t":"position"${addressFields(frame)}${epoch},"seq":${frame.seq}${held}}`;
    }
    default:
      return JSON.stringify(frame);
  }
}

export function encodeReply({ type, id, json }: ReplyFrame): string {
  const field = type === 'error' ? 'error' : 'd';
  return `{"t":"${type}","id":${id}${type === 'end' ? '' : `,"${field}":${json}`}}`;
}

/**
 * @param inOrder - The frame carries the entry's number, for the client to resume from.
 * @param list - The version of a list that the client holds.
 */
export function encodeEntry(
  entry: Entry,
  address: Address,
  inOrder: boolean,
  format: Format,
  list?: Entry,
): string[] {
  const row = new Row(entry, itemOf(entry, format & SPLICES ? list : undefined, format), format);
  return row.frames(address, inOrder, false);
}

/** Puts one client's own frames into messages. They may hold secrets, and are never compressed. */
export function packFrames(frames: readonly string[]): Parcel {
  return new Parcel(() => batchFrames(frames, MAX_MESSAGE_LENGTH));
}

/** The parcel of a batch, which all clients of one format share. */
export function encodeBatch(
  batch: Batch,
  address: Address,
  clientFormat: Format,
  hasBases: boolean,
): Parcel {
  const format = hasBases && clientFormat & STATES ? clientFormat | CHANGES : clientFormat;
  return (batch.encodings[format] ??= packBatch(batch, address, format)) as Parcel;
}

function packBatch(batch: Batch, address: Address, format: Format): Parcel {
  // Sizes reveal what compressed texts have in common, so only what a whole audience reads is compressed.
  const isDirect = batch.entries[0]?.to !== undefined;
  return new Parcel(() => messagesOf(batch, address, format), deflates(format) && !isDirect);
}

function messagesOf(batch: Batch, address: Address, format: Format): string[] {
  const rows: Row[] = [];
  batch.entries.forEach((entry, index) => {
    const item = itemOf(entry, format & CHANGES ? batch.replaced[index] : undefined, format);
    if (!rows.at(-1)?.add(entry, item)) rows.push(new Row(entry, item, format));
  });
  const frames = rows.flatMap((row, index) =>
    row.frames(address, !batch.isSnapshotPage, batch.isTimed && index === 0),
  );
  return batchFrames(frames, MAX_MESSAGE_LENGTH);
}

type FrameType = 'msg' | 'states' | 'retire' | 'lost';

function typeOf(entry: Entry, format: Format): FrameType {
  if (isUnreadable(entry)) return 'lost';
  if (entry.key !== undefined && format & STATES) return 'states';
  return entry.json === undefined ? 'retire' : 'msg';
}

/** What an entry adds to the list `d` of its frame. */
function itemOf(entry: Entry, replaced: Entry | undefined, format: Format): string {
  const { key, json = '' } = entry;
  if (key === undefined || !(format & STATES)) return json;
  let change = `[${json}]`;
  if (json && replaced?.json) {
    const edit =
      format & SPLICES && isList(entry) && isList(replaced)
        ? spliceFor(replaced, entry)
        : JSON.stringify(changeBetween(JSON.parse(replaced.json), JSON.parse(json)));
    if (edit.length < change.length) change = edit;
  }
  return `${JSON.stringify(key)},${change}`;
}

// Clients that have skipped the same versions of a list need the same splice. It is kept with the
// newer version, under the number of the older one.
const splices = new WeakMap<Entry, Map<number, string>>();
const MAX_KEPT_SPLICES = 16;

function spliceFor(before: Entry, after: Entry): string {
  const kept = splices.get(after) ?? new Map<number, string>();
  const rowsOf = ({ json }: Entry): unknown[] => JSON.parse(json as string) as unknown[];
  const splice = kept.get(before.seq) ?? spliceBetween(rowsOf(before), rowsOf(after));
  if (kept.size < MAX_KEPT_SPLICES) splices.set(after, kept.set(before.seq, splice));
  return splice;
}

/** Entries in a row that share one frame, which a client reads more quickly than a frame for each. */
class Row {
  readonly #type: FrameType;
  readonly #items: string[];
  #length: number;
  #last: Entry;

  constructor(
    private readonly first: Entry,
    item: string,
    private readonly format: Format,
  ) {
    this.#type = typeOf(first, format);
    this.#items = [item];
    this.#length = item.length;
    this.#last = first;
  }

  /** Gives false if the entry needs a frame of its own. */
  add(entry: Entry, item: string): boolean {
    const type = this.#type;
    const isList = type === 'states' || (type === 'msg' && this.format & MSGS);
    const length = this.#length + item.length + 1;
    if (!isList || typeOf(entry, this.format) !== type || length > MAX_MESSAGE_LENGTH) return false;
    this.#items.push(item);
    this.#length = length;
    this.#last = entry;
    return true;
  }

  frames(address: Address, inOrder: boolean, isTimed: boolean): string[] {
    const { key, seq, gapReason = 'invalid' } = this.#last;
    const position = inOrder ? `,"seq":${seq}` : '';
    const time = isTimed ? `,"time":${Math.round(this.first.time)}` : '';
    const to = addressFields(address);
    const items = this.#items;
    switch (this.#type) {
      case 'states':
        return [`{"t":"states"${position}${time}${to},"d":[${items.join()}]}`];
      case 'msg':
        return items.length > 1
          ? [`{"t":"msgs"${position}${time}${to},"d":[${items.join()}]}`]
          : [`{"t":"msg"${position}${time}${to},"d":${items[0]}}`];
      case 'retire':
        return [`{"t":"retire"${position}${to},"key":${JSON.stringify(key)}}`];
      case 'lost':
        // The key goes first, so that its older value does not stand as the current one.
        return [
          ...(key === undefined ? [] : [encodeFrame({ t: 'retire', ...address, key })]),
          encodeFrame({
            t: 'gap',
            seq: inOrder ? seq : undefined,
            reason: gapReason,
            of: [address],
          }),
        ];
    }
  }
}

function addressFields({ topic, s }: Address): string {
  if (s !== undefined) return `,"s":${s}`;
  return topic === undefined ? '' : `,"topic":${JSON.stringify(topic)}`;
}
