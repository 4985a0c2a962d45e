import type { Observable } from 'rxjs';
import { describe, expect, it } from 'vitest';
import type { Presence } from 'actorwire/node';
import { codes, events, join, record, until, upTo } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { eventually, startNode } from './support.js';

const byToken = { authenticate: ({ token }: { token: string | undefined }) => token };
const as = (name: string) => ({ token: () => name });

function names(source: Observable<readonly Presence[]>) {
  const lists = record(source);
  return () =>
    lists
      .at(-1)
      ?.map(({ identity }) => identity)
      .sort();
}

describe.skipIf(!findRedis('Presence over Redis'))('presence over Redis', () => {
  it('lists the peers of every node, in topics too, as they come and go', async () => {
    const redis = await startRedis();
    const a = await startNode(redis, events, byToken);
    const ann = await join(a.server.url, events, as('ann\t\n'));
    const b = await startNode(redis, events, byToken);
    const [everyone, room] = [names(b.server.presence()), names(b.server.presence('{r}\t'))];
    await join(b.server.url, events, as('bob'));
    await expect.poll(everyone, eventually).toEqual(['ann\t\n', 'bob']);
    await expect.poll(names(a.server.presence()), eventually).toEqual(['ann\t\n', 'bob']);

    const seat = ann.client.topic('{r}\t').subscribe();
    await expect.poll(room, eventually).toEqual(['ann\t\n']);
    seat.unsubscribe();
    await expect.poll(room, eventually).toEqual([]);
    await ann.client.close();
    await expect.poll(everyone, eventually).toEqual(['bob']);
  });

  it('drops the peers of a node that closes, without waiting for them to expire', async () => {
    const redis = await startRedis();
    const a = await startNode(redis, events, byToken, { presenceTimeout: 600_000 });
    const everyone = names((await startNode(redis, events)).server.presence());
    await join(a.server.url, events, as('ann'));
    await expect.poll(everyone, eventually).toEqual(['ann']);
    await a.server.close();
    await expect.poll(everyone, eventually).toEqual([]);
  });

  it('moves only the change, however many peers there are', async () => {
    const redis = await startRedis();
    const a = await startNode(redis, events, byToken);
    const everyone = names((await startNode(redis, events)).server.presence());
    await Promise.all(upTo(50).map(() => join(a.server.url, events, as('x'.repeat(4000)))));
    await until(() => everyone()?.length === 50);
    await redis.command('CONFIG', 'RESETSTAT');
    await join(a.server.url, events, as('ann'));
    await until(() => everyone()?.length === 51);
    const moved = [
      ...(await redis.command('INFO')).matchAll(/total_net_(?:in|out)put_bytes:(\d+)/g),
    ];
    expect(moved.map(([, bytes]) => Number(bytes) < 50_000)).toEqual([true, true]);
  });

  it('lists a peer whose identity has no JSON form, and says why it has none', async () => {
    const redis = await startRedis();
    const a = await startNode(redis, events, { authenticate: () => 1n, identityKey: String });
    const everyone = names((await startNode(redis, events)).server.presence());
    await join(a.server.url, events);
    await expect.poll(everyone, eventually).toEqual([undefined]);
    expect(codes(a.errors)).toEqual(['INVALID']);
  });
});
