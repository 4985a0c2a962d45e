import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  chownSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { freePort } from './free-port.js';

const DEBIAN = '/usr/lib/postgresql';
// Linux counts CPU time in ticks of this many milliseconds.
const TICK = 10;

function findPrograms() {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN) : [];
  const debian = versions.map((version) => join(DEBIAN, version, 'bin'));
  const folders = [...process.env.PATH.split(delimiter), ...debian];
  const initdb = folders.map((folder) => join(folder, 'initdb')).find(existsSync);
  return initdb && dirname(realpathSync(initdb));
}

export function skipWithoutPostgres() {
  if (process.platform !== 'linux') return 'the CPU time of Postgres is read from /proc';
  return findPrograms() ? undefined : 'Postgres is not installed';
}

/** Postgres refuses to run as root. */
function unprivileged() {
  const idOf = (flag) => Number(execFileSync('id', [flag, 'nobody']));
  return process.getuid() === 0 ? { uid: idOf('-u'), gid: idOf('-g') } : undefined;
}

/** The CPU time of a process and its children, also those that have ended, in milliseconds. */
function cpuOfFamily(pid) {
  let ticks = 0;
  for (const id of readdirSync('/proc').filter((name) => /^\d+$/.test(name))) {
    let stat;
    try {
      stat = readFileSync(`/proc/${id}/stat`, 'utf8');
    } catch {
      continue; // It has just ended.
    }
    const fields = stat
      .slice(stat.lastIndexOf(')') + 2)
      .split(' ')
      .map(Number);
    if (Number(id) !== pid && fields[1] !== pid) continue;
    ticks += fields.slice(11, 15).reduce((sum, count) => sum + count);
  }
  return ticks * TICK;
}

/** Runs `work` with a fresh Postgres, which has its default settings but for `settings`. */
export async function withPostgres(settings, work) {
  const programs = findPrograms();
  const dir = mkdtempSync(join(tmpdir(), 'actorwire-bench-'));
  const user = unprivileged();
  if (user) chownSync(dir, user.uid, user.gid);
  const options = { ...user, cwd: dir, env: { LC_ALL: 'C' } };
  const run = (name, ...args) => promisify(execFile)(join(programs, name), args, options);
  await run('initdb', '-D', dir, '-U', 'bench', '-A', 'trust', '-E', 'UTF8', '--no-sync');
  const port = await freePort();
  const args = ['-D', dir, '-h', '127.0.0.1', '-p', port, '-k', ''];
  const server = spawn(
    join(programs, 'postgres'),
    [...args, ...settings.map((one) => `--${one}`)],
    options,
  );
  const closed = once(server, 'close');
  // A run that fails elsewhere never returns here.
  const kill = () => server.kill('SIGQUIT');
  process.once('exit', kill);
  server.unref();
  try {
    let log = '';
    await new Promise((resolve, reject) => {
      server.stderr.on('data', (text) => /ready to accept/.test((log += text)) && resolve());
      closed.then(() => reject(new Error(`Postgres ended: ${log}`)), reject);
    });
    for (const pipe of server.stdio) pipe.unref();
    const url = `postgres://bench@127.0.0.1:${port}/postgres`;
    return await work({ url, dir, run, cpu: () => cpuOfFamily(server.pid) });
  } finally {
    process.off('exit', kill);
    server.ref();
    kill();
    await closed;
    rmSync(dir, { recursive: true });
  }
}
