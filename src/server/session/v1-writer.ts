import { batchFrames } from '../../channel/protocol.js';
import type { Run } from '../feed/audience.js';
import { isUnreadable, type Entry } from '../feed/entry.js';
import type { Wire } from '../transport/wire.js';
import { textFrames } from '../transport/ws-frames.js';

// Well under the 1 MiB that many WebSocket libraries accept by default.
const MAX_BATCH_LENGTH = 64 * 1024;

export function entryFrame(entry: Entry, inOrder: boolean, isTimed = false): string {
  const { seq, topic, key, json } = entry;
  const position = inOrder ? `,"seq":${seq}` : '';
  if (isUnreadable(entry)) return `{"t":"gap"${position},"reason":"invalid"}`;
  const time = isTimed ? `,"time":${Math.round(entry.time)}` : '';
  const address = topic === undefined ? '' : `,"topic":${JSON.stringify(topic)}`;
  return json === undefined
    ? `{"t":"retire"${position}${address},"key":${JSON.stringify(key)}}`
    : `{"t":"msg"${position}${time}${address},"d":${json}}`;
}

function pack(frames: readonly string[]): Buffer {
  return textFrames(batchFrames(frames, MAX_BATCH_LENGTH));
}

/** The first state of a run says when it was sent, so that a client can tell when it comes late. */
function packRun({ entries }: Run): Buffer {
  return pack(
    entries.map((entry, index) => entryFrame(entry, true, index === 0 && entry.key !== undefined)),
  );
}

/** Puts one client's own frames and the runs that it shares with others on a wire, in order. */
export class V1Writer {
  readonly #wire: Wire;
  #frames: string[] = [];

  constructor(wire: Wire) {
    this.#wire = wire;
  }

  frame(text: string): void {
    this.#frames.push(text);
  }

  run(run: Run): void {
    this.seal();
    this.#wire.queue((run.v1Frames ??= packRun(run)));
  }

  seal(): void {
    if (this.#frames.length === 0) return;
    this.#wire.queue(pack(this.#frames));
    this.#frames = [];
  }
}
