/* The faults of machines, of the network and of Redis. Those of the store and of users' callbacks are with their workloads. */
import type { Host } from './engine/host.js';
import { machineOf, type Route } from './engine/network.js';
import type { Random } from './engine/random.js';
import { ServerNode } from './node.js';
import type { RedisCopy, SimulatedRedis } from './redis.js';
import { Tab } from './tab.js';
import type { World } from './world.js';

export class Faults {
  readonly #random: Random;
  /** Each ends a fault that lasts. */
  readonly #cures = new Set<() => void>();
  readonly #slowed = new Set<Route>();
  /** The snapshot that Redis last wrote. */
  #copy: RedisCopy | undefined;

  constructor(private readonly world: World) {
    const random = (this.#random = world.random.fork('faults'));
    const { redis } = world;
    const kinds = Object.entries({
      cut: () => this.#cut(),
      flapping: () => this.#flap(random.pick(world.tabs).host, random.int(2, 6)),
      partition: () => this.#partition(),
      'slow-link': () => this.#slowDown(),
      'node-stall': () => this.#stall(random.pick(world.nodes).host, false),
      'tab-sleep': () => this.#stall(random.pick(world.tabs).host, random.chance(0.5)),
      crash: () => this.#endNode(true),
      deploy: () => this.#endNode(false),
      'tab-close': () => this.#endTab(),
      online: () => this.#announceOnline(),
      ...(redis && {
        'node-lag': () => this.#holdBack(redis, random.pick(world.nodes).host),
        'redis-stall': () => this.#stall(redis.host, false),
        'redis-restart': () => this.#restartRedis(redis, 'all its data'),
        'redis-rollback': () => this.#restartRedis(redis, 'its last snapshot'),
        'redis-wipe': () => this.#wipeRedis(redis),
        'redis-full': () => this.#fillRedis(redis),
      }),
    });
    for (const [kind, strike] of kinds) {
      const isOfRedis = kind.startsWith('redis');
      if (!world.has(kind, kind === 'cut' ? 0.8 : isOfRedis ? 0.3 : 0.45)) continue;
      const isHeavy = isOfRedis || ['crash', 'deploy', 'node-stall'].includes(kind);
      const period = random.scale(kind === 'cut' ? 500 : isHeavy ? 12_000 : 4000, 40_000);
      world.repeat(world.director, random, period, strike);
    }
    if (redis && world.features.get('redis-rollback'))
      world.repeat(world.director, random, 5000, () => (this.#copy = redis.save()));
  }

  /** Ends every fault that lasts. */
  heal(): void {
    for (const cure of this.#cures) cure();
  }

  /** Starts a node or a tab in the place of each that has ended. */
  replaceEnded(): void {
    const { world } = this;
    const isDue = (): boolean => !world.isBusy || this.#random.chance(0.4);
    world.nodes.forEach((node, index) => {
      if (node.hasEnded && isDue()) world.nodes[index] = new ServerNode(world, index);
    });
    world.tabs.forEach((tab, index) => {
      if (tab.hasEnded && world.isBusy && isDue()) world.tabs[index] = new Tab(world, index, tab);
    });
  }

  #lasting(text: string, longest: number, end: () => void): void {
    const { world } = this;
    const cure = (): void => {
      if (!this.#cures.delete(cure)) return;
      world.log(`! no longer: ${text}`);
      end();
    };
    world.log(`! ${text}`);
    this.#cures.add(cure);
    world.director.after(this.#random.scale(longest / 300, longest), cure);
  }

  #cut(): void {
    const { network } = this.world;
    if (network.connections.size === 0) return;
    const connection = this.#random.pick([...network.connections]);
    const { near, far } = connection;
    const told = this.#random.pick([[near, far], [near, far], [near], [near], [far], []]);
    const names = told.map(({ host }) => host.name).join(' and ') || 'no one';
    this.world.log(`! ${near.host.name} is cut from ${far.host.name}, which ${names} can tell`);
    network.cut(connection, told);
  }

  /** Cuts one client again and again, so that it passes from node to node with its work half done. */
  #flap(host: Host, times: number): void {
    const { world } = this;
    if (times === 0 || !world.isBusy) return;
    world.log(`! ${host.name} is cut from its node`);
    for (const one of world.network.connections) if (one.near.host === host) world.network.cut(one);
    world.director.after(this.#random.scale(30, 1500), () => this.#flap(host, times - 1));
  }

  /** Both directions between two machines that have a connection, or one of them. */
  #pickRoutes(): [text: string, routes: Route[]] {
    const { connections } = this.world.network;
    if (connections.size === 0) return ['nothing', []];
    const { near, far } = this.#random.pick([...connections]);
    const ends = this.#random.pick([[near, far], [near], [far]]);
    const names = ends.map(({ host, other }) => `${machineOf(host)} to ${machineOf(other.host)}`);
    return [names.join(' and '), ends.map(({ out }) => out.route)];
  }

  #partition(): void {
    const [text, routes] = this.#pickRoutes();
    const opens = routes.map((route) => route.block());
    this.#lasting(`nothing passes from ${text}`, 30_000, () => opens.forEach((open) => open()));
  }

  /** Keeps one node behind the others, while it goes on serving. */
  #holdBack(redis: SimulatedRedis, host: Host): void {
    const open = this.world.network.route(machineOf(redis.host), machineOf(host)).block();
    this.#lasting(`nothing passes from redis to ${machineOf(host)}`, 15_000, open);
  }

  #slowDown(): void {
    const [text, routes] = this.#pickRoutes();
    const speed = this.#random.scale(1, 100);
    const delay = this.#random.scale(1, 1000);
    if (routes.some((route) => this.#slowed.has(route))) return;
    for (const route of routes) {
      this.#slowed.add(Object.assign(route, { speed, latency: route.latency + delay }));
    }
    this.#lasting(`${speed} kB/s and ${delay} ms more from ${text}`, 60_000, () => {
      for (const route of routes) {
        this.#slowed.delete(
          Object.assign(route, { speed: Infinity, latency: route.latency - delay }),
        );
      }
    });
  }

  #stall(host: Host, sleeps: boolean): void {
    if (host.isStalled || !host.isAlive) return;
    host.stall();
    this.#lasting(`${host.name} ${sleeps ? 'sleeps' : 'stalls'}`, 30_000, () => host.wake(sleeps));
  }

  /** Runs `task` in Redis's process, unless that is stalled or down. */
  #inRedis({ host, channel }: SimulatedRedis, task: () => void): void {
    if (host.isStalled || !channel.isUp) return;
    host.enter();
    task();
  }

  #restartRedis(redis: SimulatedRedis, keeps: 'all its data' | 'its last snapshot' | 'nothing') {
    this.#inRedis(redis, () => {
      if (keeps !== 'its last snapshot')
        this.#copy = keeps === 'nothing' ? undefined : redis.save();
      if (keeps !== 'all its data') this.world.losses.lostData(this.world.stamp());
      const copy = this.#copy;
      redis.stop();
      this.#lasting(`redis is down, and keeps ${keeps}`, 15_000, () => redis.start(copy));
    });
  }

  #wipeRedis(redis: SimulatedRedis): void {
    if (this.#random.chance(0.5)) return this.#restartRedis(redis, 'nothing');
    this.#inRedis(redis, () => {
      this.world.log('! redis is flushed');
      this.world.losses.lostData(this.world.stamp());
      this.#copy = undefined;
      redis.flush();
    });
  }

  #fillRedis({ channel }: SimulatedRedis): void {
    if (channel.isFull) return;
    channel.isFull = true;
    this.#lasting('redis is full', 15_000, () => (channel.isFull = false));
  }

  #endNode(crashes: boolean): void {
    const node = this.#random.pick(this.world.nodes);
    if (node.hasEnded) return;
    const isSilent = this.#random.chance(0.3);
    this.world.log(
      `! ${node.name} ${crashes ? (isSilent ? 'loses power' : 'is killed') : 'is replaced'}`,
    );
    if (crashes) node.crash(isSilent);
    else node.close();
  }

  #endTab(): void {
    const tab = this.#random.pick(this.world.tabs);
    if (tab.hasEnded) return;
    const crashes = this.#random.chance(0.2);
    this.world.log(`! ${tab.name} ${crashes ? 'crashes' : 'is closed'}`);
    if (crashes) tab.host.crash(this.#random.chance(0.5));
    else tab.close();
  }

  #announceOnline(): void {
    const { host } = this.#random.pick(this.world.tabs);
    this.world.log(`! ${host.name} hears that it is online`);
    host.after(0, () => host.window.dispatchEvent(new Event('online')));
  }
}
