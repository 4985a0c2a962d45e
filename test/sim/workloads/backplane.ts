/* Joins the nodes of a cluster, and tells `Losses` how far each has written and read. */
import type { BackplaneLink, BackplaneNode } from '../../../src/server/backplane.js';
import { library } from '../engine/library.js';
import type { ServerNode } from '../node.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';

interface Member {
  link?: BackplaneLink;
  epoch?: string;
  seq?: number;
}

export function backplane(world: World): Workload {
  const { redis, losses } = world;
  if (!redis) return { ended: () => void (losses.lostOrderAt = world.stamp()) };
  const members = new Map<ServerNode, Member>();
  const options = {
    timeout: world.limit('redis.timeout', 1000, 5000, 0.4),
    presenceTimeout: world.limit('presenceTimeout', 2000, 10_000, 0.3),
    maxQueued: world.limit('redis.maxQueued', 5, 200),
  };

  function spyOn(inner: BackplaneNode, node: ServerNode, member: Member): BackplaneNode {
    return {
      ...inner,
      restore(history) {
        Object.assign(member, { epoch: history.epoch, seq: history.head });
        world.log(`${node.name} loads epoch ${history.epoch} at ${history.head}`);
        world.count('channel loaded');
        inner.restore(history);
      },
      append(entry) {
        member.seq = entry.seq;
        inner.append(entry);
      },
      report(error) {
        if (['OUTCOME_UNKNOWN', 'OVERLOADED', 'CLOSED'].includes(error.code))
          losses.gaveUp(node, world.stamp());
        if (/Broadcast them again|not put back/.test(error.message))
          losses.shortfallAt = world.stamp();
        inner.report(error);
      },
    };
  }

  return {
    configure(node) {
      const real = library.memoryBackplane(redis.channel, redis.dialFrom(node.host), options);
      const member: Member = {};
      members.set(node, member);
      losses.started(node);
      const open = async (inner: BackplaneNode) =>
        (member.link = await real.open(spyOn(inner, node, member)));
      return { backplane: { kind: real.kind, open } as typeof real };
    },

    ended(node) {
      if (node.state === 'crashed') losses.gaveUp(node, Infinity);
      members.delete(node);
    },

    poll() {
      const { epoch, head } = redis.channel.data.meta;
      for (const [node, { link }] of members)
        if (link?.unflushed === 0) losses.flushed(node, world.stamp());
      for (const [node, member] of members) {
        if (redis.channel.isUp && member.epoch === epoch && String(member.seq) === head)
          losses.caughtUp(node, world.stamp());
      }
    },

    *unsettled() {
      const { epoch, head } = redis.channel.data.meta;
      for (const [{ name }, member] of members) {
        if (member.epoch === epoch && String(member.seq) === head) continue;
        yield ['all recovers', `${name} has read to ${member.seq} of ${head}`, `${name} `];
      }
    },
  };
}
