import type { Connection } from './connection.js';
import type { Keys } from './keys.js';
import type { ChannelScript } from './scripts/script.js';

/** One channel's keys in Redis, reached over one connection. */
export class Store {
  constructor(
    readonly connection: Connection,
    readonly keys: Keys,
  ) {}

  run<Reply>(script: ChannelScript, args: readonly string[], timeout?: number): Promise<Reply> {
    return this.connection.run(
      script,
      this.keys.forScripts.slice(0, script.keyCount),
      args,
      timeout,
    );
  }
}
