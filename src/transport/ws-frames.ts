// RFC 6455, section 5.2. `Sender.frame` in ws gives a header and a payload for each message, where
// fan-out wants many messages in one buffer.
const FINAL_TEXT = 0x81;
const MAX_SHORT = 125;
const MAX_MEDIUM = 0xffff;

/** Whole, unmasked text frames, one for each text, in one buffer. */
export function textFrames(texts: readonly string[]): Buffer {
  const lengths = texts.map((text) => Buffer.byteLength(text));
  const frames = Buffer.allocUnsafe(lengths.reduce((sum, n) => sum + headerSize(n) + n, 0));
  let offset = 0;
  texts.forEach((text, index) => {
    const length = lengths[index] as number;
    frames[offset] = FINAL_TEXT;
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
    offset += frames.write(text, offset);
  });
  return frames;
}

function headerSize(length: number): number {
  return length <= MAX_SHORT ? 2 : length <= MAX_MEDIUM ? 4 : 10;
}
