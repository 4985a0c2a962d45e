/* Broadcasts and retirements of states: by key, as one value, in topics, to everyone, and throttled. */
import { keyedChannel } from '../contract.js';
import { ROOMS, type Target } from '../watch.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';
import { StateChecker, StateTable } from './state-table.js';

type Stream = 'states' | 'state' | 'topic' | 'toClient';

export function states(world: World): Workload {
  const streams: Stream[] = ['states', 'state'];
  if (world.channel === keyedChannel) streams.push('topic', 'toClient');
  const audiences = streams
    .filter((stream) => world.has(stream, 0.6))
    .flatMap((stream) => (stream === 'toClient' ? [''] : ROOMS).map((room) => ({ stream, room })))
    .map((audience) => ({ ...audience, table: new StateTable() }));
  const keyCount = world.random.fork('keys').scale(3, 40);

  for (const { stream, room, table } of audiences) {
    const check: Target['check'] = (watch) => new StateChecker(world, watch, table);
    world.targets.push({ stream, room, check });
    const throttle = stream.startsWith('state') && world.limit('throttle', 50, 3000, 0.5);
    if (throttle) world.targets.push({ stream, room, throttle, check });
  }

  return {
    serve(node, server) {
      if (audiences.length === 0) return;
      node.repeat('states', world.random.fork('state rate').scale(150, 3000), (random) => {
        for (let left = random.chance(0.05) ? random.int(5, 60) : 1; left > 0; left--) {
          const { stream, room, table } = random.pick(audiences);
          // The first keys change often, and the last hardly ever.
          const number = stream === 'state' ? ROOMS.indexOf(room) : random.scale(1, keyCount) - 1;
          if (number % world.nodeCount !== node.index) continue;
          const key = stream === 'state' ? '' : `k${number}`;
          const message = random.chance(0.15) ? undefined : world.message(random, key);
          const isTaken = node.tryTo(() => {
            if (stream === 'state' && !message) return server.stream(stream, room).retire();
            if (stream === 'state' || stream === 'states') {
              const publisher = server.stream(stream as 'states', room);
              return message ? publisher.broadcast(message) : publisher.retire(key);
            }
            const options = stream === 'topic' ? { topic: room } : {};
            return message ? server.broadcast(message, options) : server.retire(key, options);
          });
          if (!isTaken) continue;
          const id = message?.id ?? world.stamp();
          table.add(key, { id, message, mayBeLost: () => world.losses.mayBeMissing(node, id) });
          world.log(`${node.name} > ${stream}/${room} "${key}" #${id}${message ? '' : ' retired'}`);
        }
      });
    },

    ended() {
      if (world.isCluster) return;
      // A lone node takes its states with it.
      const version = { id: world.stamp(), message: undefined, mayBeLost: () => false };
      for (const { table } of audiences)
        for (const key of table.keys.keys()) table.add(key, version);
    },
  };
}
