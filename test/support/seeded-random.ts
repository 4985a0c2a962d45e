import { createHash } from 'node:crypto';

/** Numbers from 0 to 1, the same for the same seed. */
export function seededRandom(seed: number) {
  let drawn = 0;
  return () => createHash('md5').update(`${seed} ${drawn++}`).digest().readUInt32BE() / 2 ** 32;
}
