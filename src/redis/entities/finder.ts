import type { EntityFinder } from '../../entities/stores/finder.js';
import type { Script } from '../script.js';
import {
  COUNT,
  EVERY_STATE,
  FIND,
  REINDEX,
  REVIEW_ENTITIES,
  REVIEW_ENTRIES,
  type ReviewReply,
} from './finder-scripts.js';
import { keyOfName } from './keys.js';
import type { OnDemand } from './on-demand.js';

/** Redis serves no one else while a script runs, so one looks at no more entities than this. */
const MAX_PAGE = 500;

export function redisFinder(redis: OnDemand, hashTag: string): EntityFinder {
  const run = <Reply>(script: Script, name: string, args: readonly unknown[]): Promise<Reply> => {
    const keys = [keyOfName(hashTag, 'index', name)];
    return redis.use((connection, timeLeft) =>
      connection.run<Reply>(script, keys, [name, ...args.map(String)], timeLeft()),
    );
  };

  return {
    async find({ name, term = EVERY_STATE }, after, limit) {
      const from = after === undefined ? `[${term}` : `(${term}${after}`;
      const found = await run<[string, string][]>(FIND, name, [term, from, limit]);
      return found.map(([id, data]) => ({ id, data }));
    },
    count: ({ name, term = EVERY_STATE }) => run(COUNT, name, [term]),
    // The cursor is one of SCAN in the first half of a pass, and the start of a range in the second.
    async review(name, indexes, cursor = '0', size) {
      const count = Math.min(size, MAX_PAGE);
      const pattern = `${keyOfName(hashTag, 'entity', name).replace(/[*?[\]\\]/g, '\\$&')}:"*"`;
      const [next, mended, ids] = await (/^\d/.test(cursor)
        ? run<ReviewReply>(REVIEW_ENTITIES, name, [cursor, count, pattern, ...indexes])
        : run<ReviewReply>(REVIEW_ENTRIES, name, [cursor, count]));
      return {
        ids,
        hasMended: mended > 0,
        next: next === '0' ? `[${EVERY_STATE}` : next || undefined,
      };
    },
    async reindex(name, entities) {
      const args = entities.flatMap(({ id, version, entries: { schemaVersion, terms } }) => [
        ...[id, version, schemaVersion],
        JSON.stringify(terms),
      ]);
      await run(REINDEX, name, args);
    },
  };
}
