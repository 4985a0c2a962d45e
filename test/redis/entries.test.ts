import { describe, expect, it } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import { bareSocket, codes, events, join, numbers } from '../support/channel.js';
import { states, until } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { eventually, KEY, oftenBeating, startNode, startPublisher, watch } from './support.js';

const hasRedis = findRedis('Entries in Redis');

describe.skipIf(!hasRedis)('an invalid entry', () => {
  const loose = defineChannel({ ...events, toClient: z.object({ n: z.unknown() }) });

  it('is reported, becomes a gap for its audience alone, and costs no other message', async () => {
    const redis = await startRedis();
    const { server, errors } = await startNode(redis, events);
    const { publisher } = await startPublisher(redis, loose);
    const { messages, gaps } = await join(server.url, events);
    const plain = await bareSocket(server.url);
    publisher.broadcast({ n: 'elsewhere' }, { topic: 'room' });
    for (const n of [0, 'one', 2]) publisher.broadcast({ n });
    await until(() => messages.length === 2);
    expect([numbers(messages), gaps]).toEqual([[0, 2], [{ reason: 'invalid' }]]);
    expect(errors[0]).toMatchObject({ code: 'INVALID', issues: [{ path: ['n'] }] });
    expect((await plain.closed).code).toBe(1013);
    expect(plain.parsed()).toEqual([{ n: 0 }]);
  });

  it('is left out of the snapshot of a new node, which starts all the same', async () => {
    const redis = await startRedis();
    const { publisher } = await startPublisher(redis, states);
    publisher.broadcast({ name: 'x', n: 1 });
    await publisher.flush();
    const damaged = [
      '\t"y"',
      '1\t{"name":"y"}',
      '\t"z"',
      '1\t{',
      'junk',
      '',
      '\t"w"',
      '9\t{"name":"w","n":1}',
    ];
    await redis.command('HSET', `${KEY}states`, ...damaged);
    const { server, errors } = await startNode(redis, states, {}, oftenBeating);
    await expect
      .poll(watch((await join(server.url, states)).client).now, eventually)
      .toEqual({ x: 1 });
    await expect.poll(() => errors[0]?.message, eventually).toMatch(/^Skipped 4 /);
  });

  it.each([
    ['stream', ['hello', 'world']],
    ['stream', ['epoch', 'e', 'after', 0, 'seq', 1, 'count', 2, 'lines', 'one\n']],
    ['presence', ['node', 'n', 'version', 'x']],
  ])('that another program put in the %s is reported and passed over', async (key, fields) => {
    const redis = await startRedis();
    const { server, errors } = await startNode(redis, events, {}, oftenBeating);
    const { messages, gaps } = await join(server.url, events);
    await redis.command('XADD', KEY + key, '*', ...fields);
    server.broadcast({ n: 0 });
    await until(() => messages.length && errors.length);
    expect([numbers(messages), gaps, codes(errors)]).toEqual([[0], [], ['INVALID']]);
  });

  it('cannot smuggle a frame in through its payload', async () => {
    const redis = await startRedis();
    const { server, errors } = await startNode(redis, events);
    const { messages, gaps } = await join(server.url, events);
    const epoch = await redis.command('HGET', `${KEY}meta`, 'epoch');
    const lines = [
      '\t\t\t{"n":1}},{"t":"msg","d":{"n":2}',
      'no columns',
      '\t7\t\t{"n":3}',
      '\t\t\t',
      '\t\t\t{"n":4}',
    ];
    await redis.command('HSET', `${KEY}meta`, 'head', 5, 'next', 6);
    const header = ['epoch', epoch, 'after', 0, 'seq', 1, 'count', 5];
    await redis.command('XADD', `${KEY}stream`, '*', ...header, 'lines', `${lines.join('\n')}\n`);
    await until(() => messages.length && errors.length);
    expect(numbers(messages)).toEqual([4]);
    expect(gaps.length).toBeGreaterThan(0);
  });
});
