import { describe, expect, it } from 'vitest';
import type { ActorwireError } from 'actorwire';
import { codes, nextTurn, upTo } from '../support/channel.js';
import { memoryCluster, pass, passUntil, type MemoryNode } from './support.js';

const revoke = (identityKey = 'bob') => ({ type: 'revoke', identityKey }) as const;

/** Asks for a change. The result says how that has ended so far. */
function ask({ link }: MemoryNode, change = revoke()) {
  const call = { outcome: 'waiting' };
  link.changeAccess(change).then(
    () => (call.outcome = 'applied'),
    ({ code, message }: ActorwireError) => (call.outcome = `${code} ${message}`),
  );
  return call;
}

async function outcomeOf(node: MemoryNode) {
  const call = ask(node);
  await passUntil(() => call.outcome !== 'waiting');
  return call.outcome;
}

const never = () => new Promise<void>(() => {});
const quick = { timeout: 200 };

describe('a change of access', () => {
  it('is applied on every other node before it resolves, and holds no message up', async () => {
    const { open } = memoryCluster();
    let finish!: () => void;
    const [a, b] = [await open(), await open()];
    const slow = await open({ changeAccess: () => new Promise((resolve) => (finish = resolve)) });
    // A change from the very millisecond in which a node joined counts as one that it has missed.
    await pass(1);
    const call = ask(a);
    await a.publish({ json: '1' });
    await pass(100);
    expect([call.outcome, slow.entries.length]).toEqual(['waiting', 1]);
    finish();
    await pass(100);
    expect([call.outcome, a.changes, b.changes]).toEqual(['applied', [], [revoke()]]);
  });

  it('may be one of many at once, which arrive in order', async () => {
    const { open } = memoryCluster();
    const [a, b] = [await open(), await open()];
    const changes = upTo(600).map((n) => revoke(`user${n}`));
    const calls = changes.map((change) => ask(a, change));
    await passUntil(() => calls.every(({ outcome }) => outcome === 'applied'));
    expect(b.changes).toEqual(changes);
  });

  it('does not wait for a node that has closed, or that closes meanwhile', async () => {
    const { open } = memoryCluster();
    const a = await open();
    await (await open()).link.close(1000);
    expect(await outcomeOf(a)).toBe('applied');
    let isSlow = false;
    const closing = await open({ changeAccess: async () => (isSlow ? never() : undefined) });
    isSlow = true;
    const call = ask(a);
    await pass(10);
    await closing.link.close(1000);
    await pass(1100);
    expect(call.outcome).toBe('applied');
  });

  it('rejects if a node fails to apply it', async () => {
    const { open } = memoryCluster();
    const a = await open();
    const b = await open({ changeAccess: () => Promise.reject(new Error('db down')) });
    expect(await outcomeOf(a)).toMatch(/^UNAVAILABLE .*1 node could not check/);
    expect([codes(b.errors), b.says(/db down/)]).toEqual([['UNAVAILABLE'], true]);
  });

  it('rejects if Redis stalls or is down, or this node closes', async () => {
    const { open } = memoryCluster();
    const a = await open({}, quick);
    a.swallow();
    expect(await outcomeOf(a)).toMatch(/^UNAVAILABLE .*Redis.*200 ms/);
    a.goOffline();
    await pass(10);
    expect(await outcomeOf(a)).toMatch(/^UNAVAILABLE .*Redis is down/);

    const other = await open();
    const call = ask(other);
    await other.link.close(1000);
    expect(call.outcome).toMatch(/^UNAVAILABLE .*has closed/);
  });

  it('rejects while a node is cut off, until that node is taken for dead', async () => {
    const { open } = memoryCluster();
    const a = await open({}, quick);
    (await open()).goOffline();
    expect(await outcomeOf(a)).toMatch(/1 node did not answer within 200 ms/);
    for (const wait of [10_000, 49_000]) {
      await pass(wait);
      expect(await outcomeOf(a)).toMatch(/1 node stopped, froze or lost Redis/);
    }
    await pass(2000);
    expect(await outcomeOf(a)).toBe('applied');
  });

  it('rejects for a node that is away, though Redis has lost its list of nodes', async () => {
    const { server, open } = memoryCluster();
    const away = await open();
    const a = await open({}, quick);
    away.goOffline();
    server.flush();
    await pass();
    expect(await outcomeOf(a)).toMatch(/^UNAVAILABLE .*did not answer/);
    away.goOnline();
    await pass();
    expect(await outcomeOf(a)).toBe('applied');
  });

  it.each([
    ['reads on', 1, false],
    ['has more to read than one read takes', 300, false],
    ['must reload', 1, true],
  ])('comes before later messages on a node that was away and %s', async (_, count, isNewEpoch) => {
    const { server, open } = memoryCluster();
    const order: string[] = [];
    const a = await open({}, quick);
    const away = await open({
      changeAccess: () => nextTurn().then(() => void order.push('change')),
      append: () => order.push('message'),
      restore: ({ head }) => head > 0 && order.push('message'),
    });
    away.goOffline();
    for (let n = 0; n < count; n++) ask(a);
    await pass(300);
    await a.publish({ json: '1' });
    if (isNewEpoch) server.data.meta.epoch = `${Date.now()}-later`;
    away.goOnline();
    await passUntil(() => order.includes('message'));
    expect(order).toEqual([...upTo(count).map(() => 'change'), 'message']);
  });

  it.each([0, 1])('is reported by a node that finds it gone, with %i left', async (left) => {
    const { server, open } = memoryCluster();
    const [a, away] = [await open({}, quick), await open()];
    away.goOffline();
    await Promise.all([outcomeOf(a), ask(a)]);
    server.data.access.all.splice(0, 2 - left);
    away.goOnline();
    await pass();
    expect([away.says(/missed calls of recheck/), away.changes.length]).toEqual([true, left]);
  });

  it('that was missed and never ends stops messages only until the timeout', async () => {
    const { open } = memoryCluster();
    const [a, away] = [await open({}, quick), await open({ changeAccess: never })];
    away.goOffline();
    await outcomeOf(a);
    await a.publish({ json: '1' });
    away.goOnline();
    await pass(4000);
    expect(away.entries).toEqual([]);
    await pass();
    expect([away.entries.length, codes(away.errors)]).toEqual([1, ['UNAVAILABLE', 'TIMEOUT']]);
  });
});
