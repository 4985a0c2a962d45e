import { fork } from 'node:child_process';
import { basename } from 'node:path';

// uWebSockets.js brings ws's native add-ons along, which only the peers' copy of ws would find.
const ENV = { NODE_ENV: 'production', WS_NO_BUFFER_UTIL: '1', WS_NO_UTF_8_VALIDATE: '1' };

/**
 * Runs `work(start)`, and ends every process that it started. `start(url)` loads a module in a fresh
 * process, and gives an object whose methods call that module's exports, or those of meter.js.
 */
export async function withProcesses({ timeout, profile }, work) {
  const children = [];
  let fail;
  const failed = new Promise((_, reject) => (fail = reject));
  const timer = setTimeout(() => fail(new Error(`It took over ${timeout / 1000} s.`)), timeout);

  const start = (url) => {
    const name = basename(url.pathname, '.js');
    const child = fork(new URL('child.js', import.meta.url), [url.href], {
      execArgv: ['--expose-gc'],
      env: { ...process.env, ...ENV, BENCH_PROFILE: profile ? `${profile}.${name}` : '' },
      // The standard output is kept for the tables.
      stdio: ['ignore', 2, 2, 'ipc'],
    });
    const exited = new Promise((resolve) => child.on('exit', resolve));
    child.on('error', fail).on('exit', (code, signal) => {
      fail(new Error(`The process of ${name}.js ended early, with ${signal ?? code}.`));
    });
    children.push({ child, exited });
    return remote(child);
  };

  try {
    return await Promise.race([failed, work(start)]);
  } finally {
    clearTimeout(timer);
    for (const { child } of children) child.kill('SIGKILL');
    await Promise.all(children.map(({ exited }) => exited));
  }
}

function remote(child) {
  const calls = new Map();
  let lastId = 0;
  child.on('message', ({ id, value, error }) => {
    const { resolve, reject } = calls.get(id);
    calls.delete(id);
    if (error) reject(Object.assign(new Error(error.message), error));
    else resolve(value);
  });
  const call = (name, ...args) =>
    new Promise((resolve, reject) => {
      calls.set(++lastId, { resolve, reject });
      child.send({ id: lastId, name, args });
    });
  return new Proxy({}, { get: (_, name) => (name === 'then' ? undefined : call.bind(null, name)) });
}
