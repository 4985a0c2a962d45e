import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { inspect } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import { redisBackplane } from 'actorwire/redis';
import { events, join, numbers, states, until } from '../support/channel.js';
import { listen } from '../support/listen.js';
import { findRedis, freePort, startRedis } from '../support/redis.js';
import { eventually, startNode, startPublisher } from './support.js';

const SECRET = 'hunter2-secret';
const failureOf = (work: Promise<unknown>) =>
  work.then(
    () => expect.unreachable(),
    (error: unknown) => error,
  );
const everythingIn = (value: unknown) => inspect(value, { depth: null, showHidden: true });
const withPassword = ({ url }: { url: string }, user = '') => ({
  url: url.replace('//', `//${user}:${SECRET}@`),
});

/** A server that gives its own answer to each command, for what redis-server cannot be made to say. */
async function fakeRedis(answer: (command: string) => string) {
  const server = createServer((socket) =>
    socket.on('error', () => {}).on('data', (bytes) => socket.write(answer(String(bytes)))),
  );
  onTestFinished(() => void server.close());
  return `redis://127.0.0.1:${await listen(server)}`;
}

describe('the options of redisBackplane', () => {
  const url = 'redis://127.0.0.1:1';

  it.each([
    ['prefix', { prefix: '' }],
    ['timeout', { timeout: 0 }],
    ['maxQueued', { maxQueued: -1 }],
    ['maxQueuedBytes', { maxQueuedBytes: NaN }],
    ['presenceTimeout', { presenceTimeout: Infinity }],
    ['tls', { tls: {} }],
    ['url', { url: `redis://app:1234#${SECRET}@127.0.0.1` }],
    ['url', { url: `http://:${SECRET}@127.0.0.1` }],
    ['url', { url: `redis://:${SECRET}/#@127.0.0.1` }],
    ['url', { url: `redis://:${SECRET}%@127.0.0.1` }],
    ['url', { url: `redis://:${SECRET}@127.0.0.1/first` }],
  ])('refuse a bad %s by name, and show no password', async (name, options) => {
    const error = await failureOf((async () => redisBackplane({ url, ...options }))());
    expect(error).toMatchObject({
      code: 'INVALID',
      message: expect.stringMatching(`^${name} must`),
    });
    expect(everythingIn(error)).not.toContain(SECRET);
  });

  it('are not shown when the backplane is logged', () => {
    expect(everythingIn(redisBackplane(withPassword({ url })))).not.toContain(SECRET);
  });
});

describe('starting with no Redis', () => {
  it('fails at once, naming the host but not the password', async () => {
    const host = `127.0.0.1:${await freePort()}`;
    const nowhere = withPassword({ url: `redis://${host}` });
    for (const start of [() => startNode(nowhere, events), () => startPublisher(nowhere, events)]) {
      const error = await failureOf(start());
      expect(error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining(host) });
      expect(everythingIn(error)).not.toContain(SECRET);
    }
  });

  it('has named the host in its TLS handshake', async () => {
    const named: string[] = [];
    const server = createTlsServer({
      SNICallback: (name, done) => done(new Error(`No certificate ${named.push(name)}`)),
    });
    onTestFinished(() => void server.close());
    const url = `rediss://localhost:${await listen(server)}`;
    await expect(startNode({ url }, events)).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    expect(named).toEqual(['localhost']);
  });

  it.each([
    ['cut short', (password: string) => password.slice(0, 20)],
    ['from its middle', (password: string) => password.slice(7, 12)],
    ['with its spaces changed', (password: string) => password.replaceAll(' ', '_')],
  ])('shows no part of a password that a server repeats %s', async (_, echo) => {
    const password = 'Qz81xv Kp03jw Ym57tb Gd92hs';
    const url = await fakeRedis(() => `-ERR no such secret: ${echo(password)}\r\n`);
    const target = { url: url.replace('//', `//:${encodeURIComponent(password)}@`) };
    const shown = everythingIn(await failureOf(startPublisher(target, events)));
    expect(shown).toContain('no such secret');
    for (const word of password.split(' ')) expect(shown).not.toContain(word.slice(0, 4));
  });

  it.each(['5.0.14', '6.0.20'])('refuses Redis %s, and names the minimum', async (version) => {
    const info = `# Server\r\nredis_version:${version}\r\n`;
    const url = await fakeRedis((command) =>
      command.includes('INFO') ? `$${info.length}\r\n${info}\r\n` : '+OK\r\n',
    );
    const refusal = {
      code: 'PROTOCOL',
      message: expect.stringMatching(`${version}.* 6\\.2 or later`),
    };
    await expect(startNode({ url }, events)).rejects.toMatchObject(refusal);
    await expect(startPublisher({ url }, events)).rejects.toMatchObject(refusal);
  });

  it('fails at the timeout if something listens but never answers', async () => {
    const mute = createServer((socket) => socket.resume().on('error', () => {}));
    onTestFinished(() => void mute.close());
    const url = `redis://127.0.0.1:${await listen(mute)}`;
    await expect(startNode({ url }, events, {}, { timeout: 200 })).rejects.toThrow(
      /within 200 ms|timeout/,
    );
  });
});

describe.skipIf(!findRedis('Setting up Redis'))('a Redis that is set up differently', () => {
  it('denies a wrong password with UNAUTHORIZED', async () => {
    const redis = await startRedis('--requirepass', 'another');
    for (const target of [redis, withPassword(redis)]) {
      await expect(startNode(target, events)).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
    }
  });

  it('cannot get the password into an error by repeating it', async () => {
    const redis = await startRedis('--rename-command', 'AUTH', '');
    const error = await failureOf(startNode(withPassword(redis), events));
    expect(everythingIn(error)).toMatch(/unknown command.*\*\*\*/);
    expect(everythingIn(error)).not.toContain(SECRET);
  });

  it('cannot get the start of a long password into an error', async () => {
    const redis = await startRedis('--rename-command', 'AUTH', '');
    const url = redis.url.replace('//', `//:${SECRET.repeat(20)}@`);
    expect(everythingIn(await failureOf(startNode({ url }, events)))).not.toContain('hunt');
  });

  it('is refused if it could never trim the log', async () => {
    const redis = await startRedis();
    await redis.command('ACL', 'SETUSER', 'default', '-xtrim');
    await expect(startNode(redis, events)).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  });

  it('may close idle connections, which is no outage', async () => {
    const redis = await startRedis('--timeout', '2');
    const [node, lone] = [await startNode(redis, events), await startPublisher(redis, events)];
    // Redis closes this later connection only after it would have closed theirs.
    await once(connect(redis.port, '127.0.0.1').resume(), 'close');
    lone.publisher.broadcast({ n: 0 });
    await lone.publisher.flush();
    expect([node.errors, lone.errors]).toEqual([[], []]);
  });

  it('needs only the documented permissions, in the database of the URL', async () => {
    const redis = await startRedis();
    const rules = `on >${SECRET} ~{actorwire}:* +@all -@dangerous +info`;
    await redis.command('ACL', 'SETUSER', 'app', ...rules.split(' '));
    const { server, errors } = await startNode(
      withPassword({ url: `${redis.url}/3` }, 'app'),
      states,
    );
    const { messages } = await join(server.url, states);
    server.broadcast({ name: 'x', n: 1 });
    await until(() => messages.length);
    expect(errors).toEqual([]);
    expect(await redis.command('INFO', 'keyspace')).toMatch(/^# Keyspace\s+db3:\S+\s+$/);
  });

  it('is refused, and left alone, if it holds a newer format', async () => {
    const redis = await startRedis();
    const running = await startNode(redis, events);
    await redis.command('FLUSHALL');
    await redis.command('SET', '{actorwire}:format', 2);
    const refusal = { code: 'PROTOCOL', message: expect.stringMatching(/format 2.*Upgrade/) };
    await expect(startNode(redis, events)).rejects.toMatchObject(refusal);
    await expect(startPublisher(redis, events)).rejects.toMatchObject(refusal);
    await expect.poll(() => running.errors.at(-1), eventually).toMatchObject(refusal);
    expect(await redis.command('GET', '{actorwire}:format')).toBe('2');
  });

  it('may be a cluster, reached through any of its nodes', async () => {
    const startMember = async () => {
      const bus = await freePort();
      const options = `--cluster-enabled yes --cluster-port ${bus} --cluster-announce-ip 127.0.0.1`;
      return { ...(await startRedis(...options.split(' '))), bus };
    };
    const members = [await startMember(), await startMember()] as const;
    await members[0].command('CLUSTER', 'ADDSLOTSRANGE', 0, 8191);
    await members[1].command('CLUSTER', 'ADDSLOTSRANGE', 8192, 16383);
    await members[0].command('CLUSTER', 'MEET', '127.0.0.1', members[1].port, members[1].bus);
    for (const { command } of members) {
      await expect.poll(() => command('CLUSTER', 'INFO'), eventually).toContain('cluster_state:ok');
    }
    const a = await startNode(members[0], states, {}, { prefix: '}{' });
    const b = await startNode(members[1], states, {}, { prefix: '}{' });
    const { messages } = await join(b.server.url, states);
    a.server.broadcast({ name: '{x}', n: 1 });
    await until(() => messages.length);
    expect([numbers(messages), a.errors, b.errors]).toEqual([[1], [], []]);
  });
});
