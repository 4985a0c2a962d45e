/* Tokens that expire and are renewed, checks that are slow or down, and rights that are taken away. */
import { channel } from '../contract.js';
import { library } from '../engine/library.js';
import type { Random } from '../engine/random.js';
import { START_DATE } from '../engine/host.js';
import type { NodeOptions, ServerNode, ServerPeer } from '../node.js';
import { USERS, type Tab } from '../tab.js';
import { ROOMS, type Watch } from '../watch.js';
import type { Workload } from '../workload.js';
import { MAX_SKEW, type World } from '../world.js';

/** A time in which a user may not be in a room or, with no room, may not connect. All its times are stamps. */
interface Ban {
  readonly user: string;
  readonly room: string | undefined;
  /** When `recheck` or `revoke` resolved. */
  confirmedAt: number;
  liftedAt: number;
}

export function access(world: World): Workload {
  const bans: Ban[] = [];
  /** When the last token of each tab expires. */
  const expiries = new Map<Tab, number>();
  const pendingCalls = new Set<{ node: ServerNode; text: string }>();
  const lifetime = world.limit('expiry', 3000, 40_000, 0.4);
  const inForce = (user: string, room?: string): Ban | undefined =>
    bans.find((ban) => ban.user === user && ban.room === room && ban.liftedAt === Infinity);
  const wasBanned = (user: string, room: string | undefined, since: number): boolean =>
    bans.some((ban) => ban.user === user && ban.room === room && ban.liftedAt > since);
  const codes = ['UNAVAILABLE', 'OVERLOADED', 'TIMEOUT'];
  if (world.has('odd-outages')) codes.push('OUTCOME_UNKNOWN', 'CLOSED', 'MAILBOX_FULL');

  /** Reads the records at once, and answers as a database would: late, with an error, or never. */
  function lookUp<T>({ host }: ServerNode, answer: T): T | Promise<T> {
    const { random } = host;
    if (world.isBusy && world.has('check-outages', 0.4) && random.chance(0.15)) {
      const error = new library.ActorwireError(random.pick(codes), 'The records are down.');
      if (random.chance(0.1)) return new Promise(() => {});
      if (random.chance(0.3)) throw error;
      return host.sleep(random.scale(1, 500)).then(() => Promise.reject(error));
    }
    if (!world.has('slow-checks') || random.chance(0.3)) return answer;
    return host.sleep(random.scale(1, world.isBusy ? 2500 : 50)).then(() => answer);
  }

  function withdraw(node: ServerNode, random: Random): void {
    const user = random.pick(USERS);
    const isRevoke = world.has('revoke') && random.chance(0.3);
    const room = isRevoke ? undefined : random.pick(ROOMS);
    let ban = inForce(user, room);
    // Most rechecks find that nothing has changed.
    if (!ban && (isRevoke || random.chance(0.4))) {
      const made = (ban = { user, room, confirmedAt: Infinity, liftedAt: Infinity });
      bans.push(made);
      world.log(`! ${user} is banned from ${room ?? 'connecting'}`);
      world.director.after(random.scale(1000, 30_000), () => {
        made.liftedAt = world.stamp();
        world.log(`! ${user} is let back into ${room ?? 'connecting'}`);
      });
    }
    const method = isRevoke ? 'revoke' : 'recheck';
    const call = { node, text: `${node.name} ${method}(${user})` };
    pendingCalls.add(call);
    world.log(call.text);
    node
      .server![method](user)
      .then(
        () => {
          if (ban) ban.confirmedAt = Math.min(ban.confirmedAt, world.stamp());
          world.log(`${call.text} resolves`);
          world.count(`${method} resolved`);
        },
        (error) => world.report(call.text, error),
      )
      .finally(() => pendingCalls.delete(call));
  }

  /** The confirmed ban that covers a watch now. */
  function banOn({ tab, target }: Watch): Ban | undefined {
    const covering = [inForce(tab.user), inForce(tab.user, target.room)];
    return covering.find((ban) => ban && ban.confirmedAt < Infinity);
  }

  return {
    configure(node): NodeOptions {
      const allow = (room: string, { peer }: { peer: ServerPeer }) =>
        lookUp(node, !inForce(peer.identity.user, room));
      return {
        authenticate({ token = '', expireAt }) {
          const [user = '', tab = '', expiry] = token.split(' ');
          if (expiry) expireAt(Number(expiry));
          return lookUp(node, !inForce(user) && { user, tab });
        },
        identityKey: ({ user }) => user,
        allowTopic: (room, peer) => allow(room, { peer }),
        streams: Object.fromEntries(Object.keys(channel.streams!).map((name) => [name, { allow }])),
      };
    },

    serve(node) {
      if (!world.has('recheck')) return;
      const period = world.random.fork('recheck rate').scale(500, 15_000) * world.nodeCount;
      node.repeat('access', period, (random) => withdraw(node, random));
    },

    ended(node) {
      for (const call of node.state === 'crashed' ? pendingCalls : [])
        if (call.node === node) pendingCalls.delete(call);
    },

    open(tab) {
      const { host, user, name } = tab;
      const issue = (): string => {
        if (!lifetime) return `${user} ${name}`;
        expiries.set(tab, world.now + lifetime);
        return `${user} ${name} ${Math.floor(START_DATE + world.now + lifetime)}`;
      };
      tab.token = () =>
        world.isBusy && world.has('slow-tokens') && host.random.chance(0.3)
          ? host.sleep(host.random.scale(1, 20_000)).then(issue)
          : issue();
      tab.client.state$.subscribe((state) => {
        const reason = state === 'closed' ? tab.client.closeReason : undefined;
        if (!reason || tab.isClosedByUser) return;
        if (reason.code !== 'UNAUTHORIZED' || !wasBanned(user, undefined, 0))
          world.fail('only a verdict ends a client', `${name} ended: ${reason.message}`, name);
      });
    },

    delivered(watch, id) {
      const ban = banOn(watch);
      if (ban && id > ban.confirmedAt) watch.fail('nothing after revoke', `got #${id}`);
      if (world.timeOf(id) > (expiries.get(watch.tab) ?? Infinity) + MAX_SKEW + 50)
        watch.fail('nothing after a token expires', `got #${id}`);
    },

    explains: ({ tab, target, startedAt }, { code }) =>
      code === 'UNAUTHORIZED' && wasBanned(tab.user, target.room, startedAt),

    *unsettled() {
      for (const { text } of pendingCalls) yield ['every call settles', `${text} has not`, text];
      for (const tab of world.tabs) {
        for (const watch of tab.hasEnded ? [] : tab.watches.values()) {
          if (banOn(watch) && !watch.hasEnded)
            yield ['nothing after revoke', `${watch.name} has not failed`, ...watch.about];
        }
      }
    },
  };
}
