import { vi } from 'vitest';
import type * as z from 'zod';
import type { ActorwireError, Channel, RequestSchemas, StreamSchemas } from 'actorwire';
import type { StatusWsOptions } from 'actorwire/node';
import { LogWriter } from '../../src/cluster/log/writer.js';
import type { BackplaneNode } from '../../src/server/backplane.js';
import { memoryBackplane, memoryDriver, type MemoryOptions } from '../sim/cluster/driver.js';
import { MemoryServer } from '../sim/cluster/server.js';
import { directWay } from '../sim/cluster/way.js';
import { fakeClock, nextTurn, serve } from '../support/channel.js';
import { publication, recordLink, type Publication } from './link.js';

const backoff = { initial: 500, max: 500 };

/** Lets fake time pass. By default it is enough for every node to reconnect and to beat. */
export async function pass(duration = 2500) {
  await vi.advanceTimersByTimeAsync(duration);
}

/** Lets fake time pass in steps that are small enough for real sockets to keep up. */
export async function passUntil(condition: () => unknown) {
  for (let step = 0; !condition(); step++) {
    if (step === 2000) throw new Error(`Never came true: ${String(condition)}`);
    await pass(20);
    await nextTurn();
  }
}

/** A cluster in memory under fake time. Each process has a way of its own to the server. */
export function memoryCluster() {
  fakeClock();
  const server = new MemoryServer(() => Date.now());
  const saying = (errors: ActorwireError[]) => (text: RegExp) =>
    errors.some(({ message }) => text.test(message));

  /** A node that only records what it is given. */
  async function open(overrides: Partial<BackplaneNode> = {}, options: MemoryOptions = {}) {
    const way = directWay();
    const backplane = memoryBackplane(server, way.dial, { backoff, ...options });
    const node = await recordLink(backplane, overrides);
    // A node announces itself one turn after it has opened.
    await nextTurn();
    return { ...node, ...way, says: saying(node.errors) };
  }

  /** A `StatusWs`, for clients on real sockets. */
  async function listen<
    S extends z.core.$ZodType,
    R extends z.core.$ZodType,
    T extends StreamSchemas = Record<never, never>,
  >(
    channel: Channel<S, R, RequestSchemas, T>,
    options: Pick<
      StatusWsOptions<NoInfer<S>, RequestSchemas, undefined, NoInfer<T>>,
      'replay' | 'streams' | 'maxKeys'
    > = {},
  ) {
    const way = directWay();
    const backplane = memoryBackplane(server, way.dial, { backoff });
    const node = await serve(channel, { backplane, ...options });
    return { ...node, ...way, says: saying(node.errors) };
  }

  /** A process that writes and reads nothing, as `redisPublisher` does. */
  async function publisher() {
    const way = directWay();
    const errors: ActorwireError[] = [];
    const report = (error: ActorwireError) => void errors.push(error);
    const driver = memoryDriver(server, way.dial, report, { backoff });
    const writer = new LogWriter({ maxQueued: 1000, maxQueuedBytes: 2 ** 20 }, report);
    await driver.start((store, working) => writer.run(store, working));
    const publish = (...all: Partial<Publication>[]) => {
      for (const fields of all) writer.publish(publication(fields));
      return writer.settled();
    };
    return { ...way, errors, publish };
  }

  return { server, open, listen, publisher };
}

export type MemoryNode = Awaited<ReturnType<ReturnType<typeof memoryCluster>['open']>>;
