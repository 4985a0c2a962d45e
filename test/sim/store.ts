/* A database with the faults of a real one: it is slow, it is down, and its commits fail, hang or land late. */
import { memoryStore, type EntityStore, type EntityWrite } from 'actorwire/entities';
import type { EntityFinder } from '../../src/entities/stores/finder.js';
import type { MessageStore } from '../../src/entities/stores/message-store.js';

/** What becomes of one operation. Only a commit can be `unconfirmed` or `late`, and others are then `refused`. */
export type Fate =
  | 'done'
  /** It fails, and takes no effect. */
  | 'refused'
  /** It takes effect, and fails with `OUTCOME_UNKNOWN`. */
  | 'unconfirmed'
  /** It fails with `OUTCOME_UNKNOWN`, and takes no effect. */
  | 'lost'
  /** It fails with `OUTCOME_UNKNOWN`, and reaches the database afterwards. */
  | 'late'
  /** It is never answered, and takes no effect. */
  | 'hung'
  /** It is never answered, and takes effect. */
  | 'silent';

type Operation = keyof EntityStore | keyof MessageStore | keyof EntityFinder;

/** How one process reaches the database. */
export interface StoreLink {
  fate(operation: Operation): Fate;
  /** Runs `task` at the database, after the usual delay or after a long one. */
  send(task: () => void, isLate: boolean): void;
  /** Runs `task` in the process. */
  answer(task: () => void): void;
  /** Makes an `OUTCOME_UNKNOWN` of that process's copy of the library. */
  outcomeUnknown(): Error;
}

export class Database {
  readonly #data = memoryStore();

  /** @param onWrite - Sees each write that is made. */
  constructor(private readonly onWrite: (write: EntityWrite) => void = () => {}) {}

  connect(link: StoreLink): EntityStore {
    const data = this.#data;
    const perform = <T>(operation: Operation, work: () => Promise<T>): Promise<T> =>
      new Promise((resolve, reject) => {
        const fate = link.fate(operation);
        const isInDoubt = operation === 'save' && fate !== 'refused';
        const fail = (): void =>
          link.answer(() =>
            reject(isInDoubt ? link.outcomeUnknown() : new Error('The database is down.')),
          );
        if (fate === 'hung') return;
        if (fate === 'refused' || fate === 'lost' || fate === 'late') fail();
        if (fate === 'refused' || fate === 'lost') return;
        link.send(async () => {
          const result = await work();
          if (fate === 'done') link.answer(() => resolve(result));
          if (fate === 'unconfirmed') fail();
        }, fate === 'late');
      });
    const [messages, finder] = [data.messages!, data.finder!];
    return {
      load: (keys) => perform('load', () => data.load(keys)),
      save: (writes) => perform('save', () => this.#save(writes)),
      alarms: (...query) => perform('alarms', () => data.alarms(...query)),
      prune: (now) => perform('prune', () => data.prune(now)),
      finder: {
        find: (...given) => perform('find', () => finder.find(...given)),
        count: (...given) => perform('count', () => finder.count(...given)),
        review: (...given) => perform('review', () => finder.review(...given)),
        reindex: (...given) => perform('reindex', () => finder.reindex(...given)),
      },
      messages: {
        due: (...given) => perform('due', () => messages.due(...given)),
        pages: (...given) => perform('pages', () => messages.pages(...given)),
        recordFailures: (...given) =>
          perform('recordFailures', () => messages.recordFailures(...given)),
        parked: (...given) => perform('parked', () => messages.parked(...given)),
        waiting: (...given) => perform('waiting', () => messages.waiting(...given)),
        retry: (...given) => perform('retry', () => messages.retry(...given)),
        discard: (...given) => perform('discard', () => messages.discard(...given)),
      },
    };
  }

  async #save(writes: readonly EntityWrite[]): Promise<boolean[]> {
    const results = await this.#data.save(writes);
    writes.forEach((write, index) => results[index] === true && this.onWrite(write));
    return results;
  }
}
