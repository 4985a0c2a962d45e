import { createHash } from 'node:crypto';

/** Lua that sets `now` to Redis's own time in milliseconds, and `time` to the answer of `TIME`. */
export const CLOCK = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
`;

/** Lua that Redis runs with nothing in between. If it fails, Redis keeps what it wrote so far. */
export class Script {
  #sha: string | undefined;

  constructor(readonly source: string) {}

  get sha(): string {
    return (this.#sha ??= createHash('sha1').update(this.source).digest('hex'));
  }
}
