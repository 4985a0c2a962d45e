import { expect, test, vi } from 'vitest';
import { Probe, RESTART, runningProbe } from '../probe.js';
import { elapse, watch } from '../support.js';

test('inspect shows the tree with its depths, rates and restarts, until shutdown', async () => {
  vi.useFakeTimers();
  const { system, addr, ctx, hold } = await runningProbe({}, { name: 'parent' });
  const child = ctx.spawnChild(() => new Probe(), { name: 'child', supervision: RESTART });
  const seen = watch(system.inspect(500));
  child.tell('fail');
  for (let n = 0; n < 9; n++) addr.tell('note', n);
  const release = await hold();
  addr.tell('note', 'waiting');
  await elapse(500);
  const [first, second] = seen.values.map(([root]) => root);
  expect(second).toMatchObject({
    id: first?.id,
    name: 'parent',
    state: 'running',
    mailboxDepth: 1,
    messagesPerSecond: 20,
    restarts: 0,
    children: [{ name: 'child', restarts: 1, messagesPerSecond: 2 }],
  });
  await child.stop();
  await elapse(500);
  expect(seen.values[2]).toMatchObject([{ messagesPerSecond: 0, children: [] }]);
  release();
  await system.shutdown();
  expect([seen.completed, vi.getTimerCount()]).toEqual([true, 0]);
});
