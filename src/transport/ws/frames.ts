// RFC 6455, section 5.2. `Sender.frame` in ws gives a header and a payload for each message, where
// fan-out wants many messages in one buffer.
import type { Parcel } from '../link.js';

const FINAL_TEXT = 0x81;
const FINAL_BINARY = 0x82;
const MAX_SHORT = 125;
const MAX_MEDIUM = 0xffff;

/** Whole WebSocket frames, ready to be written to any number of sockets. */
export function framesFor(parcel: Parcel): Buffer {
  return (parcel.frames ??= encode(parcel.payloads()));
}

function encode(messages: readonly (string | Buffer)[]): Buffer {
  const lengths = messages.map((message) => Buffer.byteLength(message));
  const frames = Buffer.allocUnsafe(lengths.reduce((sum, n) => sum + headerSize(n) + n, 0));
  let offset = 0;
  messages.forEach((message, index) => {
    const length = lengths[index] as number;
    const isText = typeof message === 'string';
    frames[offset] = isText ? FINAL_TEXT : FINAL_BINARY;
    if (length <= MAX_SHORT) {
      frames[offset + 1] = length;
    } else if (length <= MAX_MEDIUM) {
      frames[offset + 1] = 126;
      frames.writeUInt16BE(length, offset + 2);
    } else {
      frames[offset + 1] = 127;
      frames.writeBigUInt64BE(BigInt(length), offset + 2);
    }
    offset += headerSize(length);
    offset += isText ? frames.write(message, offset) : message.copy(frames, offset);
  });
  return frames;
}

function headerSize(length: number): number {
  return length <= MAX_SHORT ? 2 : length <= MAX_MEDIUM ? 4 : 10;
}
