import { redisPlacement } from 'actorwire/redis';
import { describe, expect, onTestFinished, test } from 'vitest';
import type { PlacementSession } from '../../../src/entities/cluster/placement.js';
import { deferred, eventually } from '../../entities/support.js';
import { findRedis, startRedis } from '../../support/redis.js';

async function join(url: string) {
  const sessions: PlacementSession[] = [];
  const errors: unknown[] = [];
  const cancel = redisPlacement({ url }).join('n', {
    joined: (session) => void sessions.push(session),
    left: async () => {},
    received() {},
    checkNodes: () => () => {},
    report: (error) => void errors.push(error),
  });
  onTestFinished(cancel);
  await eventually(() => expect(sessions).toHaveLength(1));
  const inherits = async (...ids: string[]) =>
    (await sessions.at(-1)!.claim(ids, 't')).map(({ isInherited }) => isInherited);
  return { sessions, errors, inherits };
}

describe.skipIf(!findRedis('Sessions of placement'))('a claim is inherited', () => {
  test('from a node that resigned, until it is released', async () => {
    const redis = await startRedis();
    const [a, b] = [await join(redis.url), await join(redis.url)];
    expect(await a.inherits('kept', 'released', 'abandoned')).toEqual([false, false, false]);
    await a.sessions[0]!.release(['released']);
    await a.sessions[0]!.abandon(['abandoned']);
    const back = deferred();
    a.sessions[0]!.resign(back.promise);
    await eventually(async () =>
      expect(await redis.command('HGET', '{actorwire}:placement:"n":owners', 'kept')).toMatch(/^-/),
    );
    expect(await b.inherits('kept', 'released', 'abandoned')).toEqual([true, false, true]);
    expect(await b.inherits('kept', 'released')).toEqual([true, false]);
    await b.sessions[0]!.release(['kept']);
    expect(a.sessions).toHaveLength(1);
    back.resolve();
    await eventually(() => expect(a.sessions).toHaveLength(2));
    expect([await a.inherits('kept'), a.errors]).toEqual([[false], []]);
  });

  test('after Redis has lost its data', async () => {
    const redis = await startRedis();
    const a = await join(redis.url);
    await redis.restart();
    await eventually(() => expect(a.sessions).toHaveLength(2));
    expect(await (await join(redis.url)).inherits('x')).toEqual([true]);
  });
});
