import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { chmod, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { unprivileged } from './postgres.js';
import { freePort } from './redis.js';
import { needTool, onPath } from './tools.js';

/** The path of PgBouncer, or undefined; use it with `describe.skipIf`. */
export function findPgBouncer(suite: string) {
  const found = [...onPath('pgbouncer'), '/usr/sbin/pgbouncer'].find((path) => existsSync(path));
  return needTool(found, suite, 'apt-get install pgbouncer');
}

/** A PgBouncer in transaction mode, in front of a Postgres of `startPostgres`. Call `close`. */
export async function startPgBouncer(program: string, postgres: { port: number }) {
  const dir = await mkdtemp(join(tmpdir(), 'actorwire-pgbouncer-'));
  await chmod(dir, 0o755);
  const port = await freePort();
  const settings = [
    '[databases]',
    `postgres = host=127.0.0.1 port=${postgres.port} user=test`,
    '[pgbouncer]',
    'listen_addr = 127.0.0.1',
    `listen_port = ${port}`,
    'unix_socket_dir =',
    'auth_type = any',
    'pool_mode = transaction',
  ];
  await writeFile(join(dir, 'pgbouncer.ini'), settings.join('\n'), { mode: 0o644 });
  const child = spawn(program, ['pgbouncer.ini'], { ...unprivileged(), cwd: dir });
  let log = '';
  await new Promise<void>((resolve, reject) => {
    child.stderr.on('data', (text) => /process up/.test((log += text)) && resolve());
    child.on('error', reject).on('exit', () => reject(new Error(`PgBouncer ended: ${log}`)));
  });

  return {
    url: `postgres://test@127.0.0.1:${port}/postgres`,
    async close() {
      if (child.kill('SIGKILL')) await once(child, 'close');
      await rm(dir, { recursive: true });
    },
  };
}
