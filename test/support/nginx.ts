import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { listen } from './listen.js';
import { needTool, onPath } from './tools.js';

// Debian installs it in a folder that is only on root's PATH.
export const nginx = needTool(
  [...onPath('nginx'), '/usr/sbin/nginx'].find(existsSync),
  'The nginx suite',
  'apt-get install nginx-light',
);

/** Runs nginx on loopback until the test ends, with these lines in its one location. Gives its URL. */
export async function startNginx(location: string, upstream = '') {
  const placeholder = createServer();
  const port = await listen(placeholder);
  await once(placeholder.close(), 'close');

  const folder = mkdtempSync(join(tmpdir(), 'actorwire-nginx-'));
  const lines = [
    'daemon off;',
    'master_process off;',
    'pid nginx.pid;',
    'events {}',
    'http {',
    'access_log off;',
    upstream,
    ...['client_body', 'fastcgi', 'proxy', 'scgi', 'uwsgi'].map((use) => `${use}_temp_path tmp;`),
    `server { listen 127.0.0.1:${port}; location / { ${location} } }`,
    '}',
  ];
  writeFileSync(join(folder, 'nginx.conf'), lines.join('\n'));
  const child = spawn(nginx!, ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr'], {
    stdio: 'inherit',
  });
  const exited = once(child, 'exit');
  onTestFinished(async () => {
    child.kill();
    await exited;
    rmSync(folder, { recursive: true });
  });
  await vi.waitFor(async () => {
    const socket = connect(port, '127.0.0.1');
    await once(socket, 'connect');
    socket.destroy();
  }, 20_000);
  return `http://127.0.0.1:${port}/`;
}
