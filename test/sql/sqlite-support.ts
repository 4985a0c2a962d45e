import { mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type Libsql from 'libsql';
import { beforeAll, onTestFinished } from 'vitest';
import { sqliteChanges, type TableOptions } from 'actorwire/sql';
import { installInto, scratchFolder, SLOW } from '../package/project.js';

/** The other two need Node 22, on which `.ci/run` runs these tests again. */
export const DRIVERS =
  parseInt(process.versions.node) < 22 ? ['libsql'] : ['libsql', 'node:sqlite', 'better-sqlite3'];

/** Loads a driver for a suite. The result makes a file, with a handle for a node and one for another program. */
export function useSqlite(driver: string) {
  let Database: new (path: string) => Libsql.Database;
  beforeAll(async () => {
    const { path, remove } = await scratchFolder();
    const isInstalled = driver !== 'better-sqlite3';
    if (!isInstalled) await installInto(path, 'better-sqlite3@13.2.0');
    const loaded = createRequire(isInstalled ? import.meta.url : `${path}/`)(driver);
    Database = loaded.DatabaseSync ?? loaded;
    return remove;
  }, SLOW);

  return async function open() {
    const dir = mkdtempSync(join(tmpdir(), 'actorwire-sqlite-'));
    const [own, other] = [new Database(join(dir, 'test.db')), new Database(join(dir, 'test.db'))];
    onTestFinished(() => {
      for (const handle of [own, other]) handle.close();
      rmSync(dir, { recursive: true });
    });
    for (const handle of [own, other]) {
      handle.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; PRAGMA foreign_keys = ON');
    }
    return {
      own,
      other,
      exec: async (sql: string) => void other.exec(sql),
      select: async (sql: string) => own.prepare(sql).all(),
      logSize: async () => other.prepare('SELECT id FROM actorwire_changes').all().length,
      changes: <const Tables extends Record<string, TableOptions>>(tables: Tables) =>
        sqliteChanges(own, tables),
    };
  };
}
