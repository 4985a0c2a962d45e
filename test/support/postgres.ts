import { execFile, execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync } from 'node:fs';
import { chown, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { freePort } from './redis.js';
import { needTool, onPath } from './tools.js';

const DEBIAN = '/usr/lib/postgresql';

/** The folder of the Postgres programs, or undefined; use it with `describe.skipIf`. */
export function findPostgres(suite: string) {
  const installed = existsSync(DEBIAN) ? readdirSync(DEBIAN) : [];
  const candidates = installed.map((version) => join(DEBIAN, version, 'bin', 'initdb'));
  const found = [...onPath('initdb'), ...candidates].find((path) => existsSync(path));
  const initdb = needTool(found, suite, 'apt-get install postgresql');
  return initdb && dirname(initdb);
}

/** Postgres and PgBouncer refuse to run as root. */
export function unprivileged() {
  if (process.getuid?.() !== 0) return undefined;
  const idOf = (flag: string) => Number(execFileSync('id', [flag, 'nobody']));
  return { uid: idOf('-u'), gid: idOf('-g') };
}

/** A Postgres on loopback. It takes seconds to set up, so a file's tests share it and call `close`. */
export async function startPostgres(programs: string) {
  const dir = await mkdtemp(join(tmpdir(), 'actorwire-postgres-'));
  const user = unprivileged();
  if (user) await chown(dir, user.uid, user.gid);
  const options = { ...user, cwd: dir, env: { LC_ALL: 'C' } };
  const setUp = ['-D', dir, '-U', 'test', '-A', 'trust', '-E', 'UTF8', '--no-sync'];
  await promisify(execFile)(join(programs, 'initdb'), setUp, options);
  const port = await freePort();
  let child: ChildProcess | undefined;
  let log = '';

  const start = async () => {
    const args = ['-D', dir, '-h', '127.0.0.1', '-p', String(port), '-k', '', '-F'];
    const started = (child = spawn(join(programs, 'postgres'), args, options));
    log = '';
    await new Promise<void>((resolve, reject) => {
      started.stderr.on('data', (text) => /ready to accept/.test((log += text)) && resolve());
      started.on('error', reject).on('exit', () => reject(new Error(`Postgres ended: ${log}`)));
    });
  };
  /** Ends it without a checkpoint, as a crash does. */
  const kill = async () => {
    if (child?.kill('SIGQUIT')) await once(child, 'close');
  };
  await start();

  return {
    port,
    url: `postgres://test@127.0.0.1:${port}/postgres`,
    /** What the server has logged since it last started. */
    log: () => log,
    start,
    kill,
    async close() {
      await kill();
      await rm(dir, { recursive: true });
    },
  };
}

export type TestPostgres = Awaited<ReturnType<typeof startPostgres>>;
