import { onTestFinished, vi } from 'vitest';
import type { BackplaneNode } from '../../src/server/backplane.js';
import { memoryBackplane, type MemoryOptions } from '../sim/cluster/driver.js';
import { MemoryServer } from '../sim/cluster/server.js';
import { directWay } from '../sim/cluster/way.js';
import { recordLink } from './link.js';

/** Lets fake time pass. By default it is enough for every node to reconnect and to beat. */
export async function pass(duration = 2500) {
  await vi.advanceTimersByTimeAsync(duration);
}

/** A cluster in memory under fake time. Each node has a way of its own to the server. */
export function memoryCluster() {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const server = new MemoryServer(() => Date.now());
  async function open(overrides: Partial<BackplaneNode> = {}, options: MemoryOptions = {}) {
    const way = directWay();
    const backoff = { initial: 500, max: 500 };
    const backplane = memoryBackplane(server, way.dial, { backoff, ...options });
    const node = await recordLink(backplane, overrides);
    const says = (text: RegExp) => node.errors.some(({ message }) => text.test(message));
    return { ...node, ...way, says };
  }
  return { server, open };
}

export type MemoryNode = Awaited<ReturnType<ReturnType<typeof memoryCluster>['open']>>;
