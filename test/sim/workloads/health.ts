/* What must hold of every run: limits are kept, all recovers once the faults end, and nothing is left after `close`. */
import { SOURCED } from '../contract.js';
import { limitsOf } from '../node.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';

// A socket holds what fills it, one more batch, and the answers that its window allows.
const MAX_UNSENT = 2 ** 21;
// A source or a query is tried again for as long as its states do not fit under `maxKeys`.
const MAX_ROWS = 9;

export function health(world: World): Workload {
  const limits = limitsOf(world);
  const present = new Map<object, string>();
  /** For how many seconds each limit has been passed. */
  const excesses = new Map<string, number>();
  const serving = () => world.nodes.filter(({ state }) => state === 'serving');

  return {
    serve(node, server) {
      server.presence().subscribe((peers) => {
        const tabs = peers.map(({ identity }) => identity.tab);
        present.set(node, tabs.sort().join(' '));
      });
    },

    poll() {
      for (const { name, host, server, streams } of serving()) {
        if (host.isStalled) continue;
        host.enter();
        const { queues, away, peers } = server!.stats();
        const unsent = Math.max(0, ...[...streams].map(({ writableLength }) => writableLength));
        // Sources have a journal of their own, with the same limits.
        const bounds = [
          ['replayMessages', queues.replayMessages, 2 * (limits.replay.maxMessages ?? Infinity)],
          ['replayBytes', queues.replayBytes, 2 * (limits.replay.maxBytes ?? Infinity)],
          ['historyBytes', queues.historyBytes, limits.maxHistoryBytes],
          ['keys', queues.keys, 2 * (limits.maxKeys ?? Infinity)],
          ['sources', queues.sources, limits.maxSources],
          ['requests', queues.requests, peers.length * (limits.maxRequests ?? 1024)],
          ['peers away', away, limits.maxParked],
          ['unsent bytes', unsent, MAX_UNSENT],
        ] as const;
        for (const [what, value, limit = Infinity] of bounds) {
          const isWithin = value <= limit && value >= 0;
          const seconds = isWithin ? 0 : (excesses.get(name + what) ?? 0) + 1;
          excesses.set(name + what, seconds);
          // A log is trimmed at the end of a turn, so only an excess that lasts counts.
          if (seconds > 3)
            world.fail('bounds hold', `${name} has ${value} ${what}, of ${limit}`, name);
        }
      }
    },

    excuses({ target, tab: { node } }) {
      if (!limits.maxKeys || !SOURCED.includes(target.stream) || !node?.server) return false;
      node.host.enter();
      return node.server.stats().queues.keys + MAX_ROWS > limits.maxKeys;
    },

    *unsettled() {
      const check = 'all recovers';
      for (const { name, state } of world.nodes)
        if (state !== 'serving') yield [check, `${name} is ${state}`, name];
      const tabs = world.tabs.filter(({ hasEnded }) => !hasEnded);
      for (const { name, client, watches } of tabs) {
        if (client?.state !== 'open') yield [check, `${name} is ${client?.state}`, name];
        for (const watch of watches.values()) {
          if (watch.hasEnded) continue;
          if (watch.status === 'live') yield* watch.checker.unsettled();
          else if (!world.workloads.some((workload) => workload.excuses?.(watch)))
            yield [check, `${watch.name} is ${watch.status}`, ...watch.about];
        }
      }
      const names = tabs
        .map(({ name }) => name)
        .sort()
        .join(' ');
      for (const node of serving()) {
        const { name, host } = node;
        host.enter();
        const { queues, backplane } = node.server!.stats();
        if (present.get(node) !== names)
          yield ['presence is true', `${name} lists "${present.get(node)}", not "${names}"`, name];
        if (queues.commands > 0 || backplane?.queued || backplane?.isUp === false)
          yield [check, `${name} has ${JSON.stringify({ ...queues, ...backplane })}`, name];
      }
    },

    *leftovers() {
      for (const { name, state, streams } of world.nodes)
        if (state === 'closed' && streams.size > 0) yield `${name} has a socket`;
      for (const { name, isAlive, timers } of world.hosts) {
        if (!isAlive) continue;
        for (const { delay, isBackground } of timers)
          if (!isBackground) yield `${name} has a timer of ${delay} ms`;
      }
    },
  };
}
