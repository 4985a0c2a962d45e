/*
 * The user's own database, with a table for each room, and the log of changes that its triggers write.
 * The library's poller reads that log. A transaction's rows appear in it at the commit, as they do for
 * the readers of Postgres and SQLite, so one that began first may be seen last.
 */
import type { ChangeLog, LogReader } from '../../src/sql/log.js';
import type { Host } from './engine/host.js';
import type { Random } from './engine/random.js';
import { ROOMS } from './watch.js';
import { ListHistory, textOf } from './workloads/list-history.js';
import type { World } from './world.js';

export class Tables {
  readonly rooms = new Map(ROOMS.map((room) => [room, new ListHistory()]));
  /** The hosts that cannot read the log at present. */
  readonly outages = new Set<Host>();
  /** The scope of each commit. One that may have changed any row, as TRUNCATE does, has none. */
  readonly #log: (string | undefined)[] = [];
  #prunedUpTo = 0;
  readonly #random: Random;

  constructor(private readonly world: World) {
    this.#random = world.random.fork('tables');
  }

  /** Changes the rows of a room, and gives the id of the new version. */
  commit(room: string): number {
    const { world } = this;
    const history = this.rooms.get(room)!;
    const rows = history.edited(world, this.#random);
    history.add(world.stamp(), rows);
    this.#log.push(rows.length > 0 ? room : undefined);
    world.log(`table > ${room} is ${textOf(rows)}`);
    return history.last.id;
  }

  prune(): void {
    this.world.log('! the log of changes is pruned');
    this.#prunedUpTo = this.#log.length;
  }

  /** Runs a statement at the database. Its way there and back is now and then slow. */
  run<T>(host: Host, statement: () => T): Promise<T> {
    return new Promise((resolve) => {
      this.world.director.after(this.#delay(), () => {
        const result = statement();
        host.after(this.#delay(), () => resolve(result));
      });
    });
  }

  logFor(host: Host): ChangeLog {
    const done = (): Promise<void> => Promise.resolve();
    return { sql: '', install: done, uninstall: done, newReader: () => this.#newReader(host) };
  }

  #newReader(host: Host): LogReader {
    let place: number | undefined;
    return {
      read: async () => {
        const reading = await this.run(host, () => {
          if (this.outages.has(host)) return undefined;
          const from = place ?? this.#log.length;
          const changes = this.#log.slice(from).map((scope) => ({ table: 'rows', scope }));
          place = this.#log.length;
          return from < this.#prunedUpTo ? ('unknown' as const) : changes;
        });
        if (!reading) throw new Error('The database is down.');
        return { changes: reading, tables: undefined };
      },
    };
  }

  #delay(): number {
    const { world } = this;
    const isSlow = world.isBusy && world.has('slow-database') && this.#random.chance(0.03);
    return isSlow ? this.#random.scale(20, 3000) : this.#random.next() * 5;
  }
}
