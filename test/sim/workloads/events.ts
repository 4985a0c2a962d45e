/* Broadcasts of events: to streams with and without history, to topics, to everyone and to one peer. */
import { HISTORY, keyedChannel } from '../contract.js';
import { limitsOf } from '../node.js';
import { ROOMS, type Checker, type Target, type Watch } from '../watch.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';
import { EventChecker, EventLog } from './event-log.js';

type Stream = 'events' | 'history' | 'topic' | 'toClient';

export function events(world: World): Workload {
  const streams: Stream[] = ['events', 'history'];
  if (world.channel !== keyedChannel) streams.push('topic', 'toClient');
  const audiences = streams
    .filter((stream) => world.has(stream, 0.6))
    .flatMap((stream) => (stream === 'toClient' ? [''] : ROOMS).map((room) => ({ stream, room })))
    .map((audience) => ({ ...audience, log: new EventLog() }));

  for (const { stream, room, log } of audiences) {
    const check: Target['check'] = (watch) => {
      const checker = new EventChecker(watch, log, () => world.stamp());
      return stream === 'history' ? withHistory(world, watch, log, checker) : checker;
    };
    world.targets.push({ stream, room, check });
  }

  return {
    serve(node, server) {
      if (audiences.length === 0) return;
      const rules = (stream: Stream) => ({
        mayBeRepeated: (id: number) => stream === 'history' && id < world.losses.lostDataAt,
        mayBeUnpublished: (id: number) => world.losses.mayBeUnpublished(node, id),
        mayBeForgotten: (id: number) => world.losses.mayBeForgotten(node, id),
      });
      const lanes = audiences.map((one) => ({ ...one, lane: one.log.addLane(rules(one.stream)) }));
      node.repeat('events', world.random.fork('event rate').scale(200, 3000), (random) => {
        for (let left = random.chance(0.05) ? random.int(5, 40) : 1; left > 0; left--) {
          const { stream, room, log, lane } = random.pick(lanes);
          const message = world.message(random);
          const peer = random.chance(0.2) ? random.pick([...node.peers]) : undefined;
          const tab = world.tabs.find(({ name }) => name === peer?.identity.tab);
          const isDirect = !!tab && stream === 'toClient' && random.chance(0.5);
          const options = tab && peer ? { except: peer } : {};
          const isTaken = node.tryTo(() => {
            if (isDirect) return peer?.send(message);
            if (stream === 'toClient') return server.broadcast(message, options);
            if (stream === 'topic') return server.broadcast(message, { ...options, topic: room });
            return server.stream(stream, room).broadcast(message, options);
          });
          if (!isTaken) continue;
          log.add(lane, message, isDirect ? { to: tab } : { except: tab });
          const whom = tab ? ` ${isDirect ? 'to' : 'except'} ${tab.name}` : '';
          world.log(`${node.name} > ${stream}/${room} #${message.id}${whom}`);
        }
      });
    },
  };
}

/** Adds the check that a newcomer gets the last events. */
function withHistory(world: World, watch: Watch, log: EventLog, checker: EventChecker): Checker {
  return {
    message: (message) => checker.message(message),
    *unsettled() {
      yield* checker.unsettled();
      const { lostOrderAt } = world.losses;
      if (watch.gaps > 0 || limitsOf(world).maxHistoryBytes || lostOrderAt > watch.startedAt)
        return;
      const all = [...log.events.values()].filter(({ message }) => message.id > lostOrderAt);
      const placed = all.filter(({ seenAt, message }) =>
        world.isCluster ? seenAt < watch.startedAt : message.id < watch.startedAt,
      );
      const leftOut = all.filter(({ except }) => except === watch.tab);
      const owed = Math.min(placed.length, HISTORY) - leftOut.length;
      if (checker.received.length >= owed) return;
      const detail = `${watch.name} has ${checker.received.length} events of at least ${owed}`;
      yield ['a newcomer gets the history', detail, ...watch.about];
    },
  };
}
