import { describe, expect, it } from 'vitest';
import { memoryCluster, pass, type MemoryNode } from './support.js';

const set = ({ link }: MemoryNode, id: string, isPresent = true) =>
  link.presenceChanged({ topic: undefined, id, identity: id, isPresent });

/** What a node was told of other nodes' peers, in order. */
const told = ({ presence }: MemoryNode) =>
  presence.map(({ id, isPresent }) => `${isPresent ? '+' : '-'}${id}`);

async function annOnA() {
  const cluster = memoryCluster();
  const [a, b] = [await cluster.open(), await cluster.open()];
  set(a, 'ann');
  await pass();
  return { ...cluster, a, b };
}

describe('presence', () => {
  it('expires the peers of a node that is not heard from, and lists them again when it is', async () => {
    const { a, b } = await annOnA();
    a.goOffline();
    await pass(8000);
    expect(told(b)).toEqual(['+ann']);
    await pass(3000);
    expect(told(b)).toEqual(['+ann', '-ann']);
    set(a, 'cy');
    a.goOnline();
    await pass();
    expect(told(b)).toEqual(['+ann', '-ann', '+ann', '+cy']);
  });

  it('does not flicker when Redis is flushed, and is whole in it afterwards', async () => {
    const { server, open, a, b } = await annOnA();
    await pass(10_000);
    a.goOffline();
    server.flush();
    await pass(5000);
    a.goOnline();
    await pass(20_000);
    expect([told(b), told(await open())]).toEqual([['+ann'], ['+ann']]);
  });

  it('catches up on changes that left the stream unread', async () => {
    const { server, a, b } = await annOnA();
    b.goOffline();
    set(a, 'ann', false);
    set(a, 'bob');
    await pass();
    server.data.presence.all.length = 0;
    b.goOnline();
    await pass();
    expect(told(b)).toEqual(['+ann', '-ann', '+bob']);
  });
});
