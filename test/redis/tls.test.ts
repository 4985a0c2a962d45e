import { execFile } from 'node:child_process';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join as joinPath } from 'node:path';
import { inspect, promisify } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import { events, join, numbers, until } from '../support/channel.js';
import { findRedis, freePort, startRedis } from '../support/redis.js';
import { needTool, onPath } from '../support/tools.js';
import { startNode, startPublisher } from './support.js';

const SUITE = 'Redis over TLS';
const hasTools =
  findRedis(SUITE) && needTool(onPath('openssl')[0], SUITE, 'apt-get install openssl');
const passphrase = 'open-sesame';

/** A Redis that a private authority vouches for, and that asks for a client certificate. */
async function startTlsRedis() {
  const cwd = await mkdtemp(joinPath(tmpdir(), 'actorwire-tls-'));
  onTestFinished(() => rm(cwd, { recursive: true }));
  const issue = (name: string, options: string) => {
    const key = `-newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout ${name}.key`;
    const args = `req -x509 -days 1 ${key} -out ${name}.crt -subj /CN=${name} ${options}`;
    return promisify(execFile)('openssl', args.split(' '), { cwd });
  };
  const signed = '-CA ca.crt -CAkey ca.key';
  await issue('ca', '-nodes');
  await issue('server', `${signed} -nodes -addext subjectAltName=IP:127.0.0.1`);
  await issue('client', `${signed} -passout pass:${passphrase}`);
  const path = (name: string) => joinPath(cwd, name);
  const port = await freePort();
  await startRedis(
    ...['--tls-port', String(port), '--tls-ca-cert-file', path('ca.crt')],
    ...['--tls-cert-file', path('server.crt'), '--tls-key-file', path('server.key')],
  );
  const read = (name: string) => readFile(path(name));
  const [ca, cert, key] = [
    await read('ca.crt'),
    await read('client.crt'),
    await read('client.key'),
  ];
  return { url: `rediss://127.0.0.1:${port}`, tls: { ca, cert, key, passphrase } };
}

describe.skipIf(!hasTools)('a Redis with a private authority and client certificates', () => {
  it('serves nodes and publishers that are given both', async () => {
    const { tls, ...redis } = await startTlsRedis();
    const { server, errors } = await startNode(redis, events, {}, { tls });
    const { publisher } = await startPublisher(redis, events, { tls });
    const { messages } = await join(server.url, events);
    publisher.broadcast({ n: 1 });
    await until(() => messages.length);
    expect([numbers(messages), errors]).toEqual([[1], []]);
  });

  it('is refused without either, and a wrong passphrase is refused without being shown', async () => {
    const { tls, ...redis } = await startTlsRedis();
    const start = (change: object) => startPublisher(redis, events, { tls: { ...tls, ...change } });
    await expect(start({ ca: undefined })).rejects.toThrow(/self.signed|verify/);
    await expect(start({ cert: undefined, key: undefined })).rejects.toMatchObject({
      code: 'UNAVAILABLE',
    });
    for (const wrong of ['987654321', 987654321]) {
      const error = await start({ passphrase: wrong }).catch((thrown: unknown) => thrown);
      expect(error).toMatchObject({ code: 'INVALID', message: expect.stringMatching(/^tls must/) });
      expect(inspect(error)).not.toContain(String(wrong));
    }
  });
});
