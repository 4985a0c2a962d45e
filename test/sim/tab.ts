import { inflateSync } from 'node:zlib';
import type { Client } from 'actorwire';
import type { Message, Requests, Streams } from './contract.js';
import type { Host } from './engine/host.js';
import { fetchOver } from './engine/http.js';
import { library, loadLibrary } from './engine/library.js';
import type { Connection } from './engine/network.js';
import type { Random } from './engine/random.js';
import { PageSocket } from './engine/websocket.js';
import { hasHttp, limitsOf, type ServerNode } from './node.js';
import { Watch, type Target } from './watch.js';
import type { World } from './world.js';

export const USERS = ['ann', 'bob', 'cy'];

/** One client, from `connect` until it is closed. */
export class Tab {
  readonly name: string;
  readonly host: Host;
  readonly user: string;
  readonly openedAt: number;
  readonly watches = new Map<Target, Watch>();
  /** Each id that a node has known it by. It has several if it missed its first welcome. */
  readonly peerIds = new Set<string>();
  /** How many sessions nodes have begun for it. */
  sessions = 0;
  /** How often it has been `open`. */
  connections = 0;
  isClosedByUser = false;
  /** The node that it is connected to, or dialled last. */
  node: ServerNode | undefined;
  /** The stamp of when it did. */
  dialledAt = 0;
  /** Gives its token. The workload of access sets it. */
  token: () => string | Promise<string> = () => '';
  client!: Client<typeof Message, typeof Message, Requests, Streams>;
  readonly #random: Random;
  readonly #number: number;
  /** The last dial of each transport. With a fallback, two can be under way at once. */
  readonly #dials = new Map<string, [ServerNode, number]>();

  /** @param previous - The tab that it replaces. It shares that one's page, unless that has crashed. */
  constructor(
    private readonly world: World,
    readonly index: number,
    previous?: Tab,
  ) {
    const page = previous?.host.isAlive ? previous : undefined;
    this.#number = previous ? previous.#number + 1 : 1;
    this.name = `c${index + 1}.${this.#number}`;
    this.host = page?.host ?? world.startHost(`c${index + 1}`);
    if (!page) loadLibrary(this.host, (e) => world.report(this.host.name, e));
    this.#random = world.random.fork(`tab ${this.name}`);
    this.user = USERS[index % USERS.length]!;
    this.openedAt = world.stamp();
    this.host.after(0, () => this.#open());
  }

  get hasEnded(): boolean {
    return !this.host.isAlive || !!this.client?.closeReason;
  }

  /** As `World.repeat`, until this client has ended. */
  repeat(name: string, period: number, task: (random: Random) => void): void {
    const random = this.#random.fork(name);
    this.world.repeat(this.host, random, period, () => this.hasEnded || task(random));
  }

  close(): void {
    this.isClosedByUser = true;
    this.host.after(0, () => void this.client.close());
  }

  #open(): void {
    const { world, name } = this;
    const client = (this.client = library.connect('ws://sim.invalid', world.channel, {
      token: () => this.token(),
      createSocket: (_url, protocols) => this.#dial(protocols),
      fallback: this.#hasFallback
        ? library.httpFallback({ fetch: (url, init) => this.#fetch(url, init) })
        : undefined,
      backoff: { initial: world.limit('backoff', 5, 250, 0.5), max: 3000 },
      handshakeTimeout: world.limit('client.handshakeTimeout', 3000, 10_000, 0.5),
      offlineTimeout: world.limit('offlineTimeout', 500, 20_000),
      maxQueued: world.limit('client.maxQueued', 3, 50, 0.1),
    }));
    client.errors$.subscribe((error) => world.report(name, error));
    client.state$.subscribe((state) => {
      if (state === 'open') {
        this.connections++;
        [this.node, this.dialledAt] = this.#dials.get(client.transport)!;
        world.count(`client on ${client.transport}`);
      }
      world.log(`${name} is ${state}${state === 'open' ? ` on ${this.node?.name}` : ''}`);
      world.count(`client ${state}`);
    });
    for (const workload of world.workloads) workload.open?.(this);

    const { maxTopics = 8 } = limitsOf(world);
    const main = world.targets.find(({ stream }) => stream === 'toClient');
    if (main) new Watch(world, this, main);
    for (let left = this.#random.int(0, maxTopics); left > 0; left--) this.#join();
    this.repeat('watches', this.#random.scale(500, 20_000), (random) => {
      // Some are left and others joined in one turn, which a limit must allow.
      const changes = random.pick([1, 1, 1, maxTopics]);
      for (const watch of this.#streams().slice(0, random.int(0, changes))) watch.leave();
      const room = maxTopics - this.#streams().length;
      for (let left = Math.min(room, changes); left > 0; left--) this.#join();
    });
  }

  #streams(): Watch[] {
    return [...this.watches.values()].filter(
      ({ target, hasEnded }) => target.stream !== 'toClient' && !hasEnded,
    );
  }

  #join(): void {
    const free = this.world.targets.filter((target) => !this.watches.has(target));
    if (free.length > 0) new Watch(this.world, this, this.#random.pick(free));
  }

  get #hasFallback(): boolean {
    return hasHttp(this.world) && this.index !== 1;
  }

  get #kernelBuffer(): number {
    return this.world.limit('kernelBuffer', 1000, 100_000, 0.5) ?? 2 ** 21;
  }

  /** The balancer knows nothing of a client's last node, and is slow to notice one that has ended. */
  #pickNode(): ServerNode {
    const { nodes } = this.world;
    const serving = nodes.filter(({ state }) => state === 'serving');
    const isInformed = serving.length > 0 && this.#random.chance(0.9);
    return this.#random.pick(isInformed ? serving : nodes);
  }

  #pickNodeFor(transport: string): ServerNode {
    const dial: [ServerNode, number] = [this.#pickNode(), this.world.stamp()];
    this.#dials.set(transport, dial);
    [this.node, this.dialledAt] = dial;
    return dial[0];
  }

  #connectTo(node: ServerNode): Connection {
    return this.world.network.connect(this.host, node.hasEnded ? this.world.director : node.host);
  }

  #fetch(url: string, init: RequestInit): Promise<Response> {
    const node = url.endsWith('/open') ? this.#pickNodeFor('http') : this.#pickNode();
    if (this.world.options.wire) this.world.log(`${this.name} > ${node.name} ${init.body}`);
    return fetchOver(this.#connectTo(node), {
      url,
      init,
      kernelBuffer: this.#kernelBuffer,
      serve(request, response) {
        if (!node.server || node.hasEnded) return void response.destroy();
        node.streams.add(response.once('close', () => node.streams.delete(response)));
        node.server.handleRequest(request, response, init.body ?? '');
      },
    });
  }

  #dial(protocols: string[]): PageSocket {
    const { world } = this;
    const node = this.#pickNodeFor('websocket');
    const connection = this.#connectTo(node);
    // A proxy refuses most upgrades of a client that has a fallback, or never answers them.
    const proxy = this.#hasFallback && this.#random.pick(['refuses', 'refuses', 'hangs', 'passes']);
    const socket = new PageSocket(connection, {
      protocols,
      cookie: '',
      kernelBuffer: this.#kernelBuffer,
      upgrade(request, stream) {
        if (proxy === 'hangs') return;
        if (proxy === 'refuses' || !node.server || node.hasEnded) return void stream.destroy();
        node.streams.add(stream.once('close', () => node.streams.delete(stream)));
        node.server.handleUpgrade(request, stream, Buffer.alloc(0));
      },
      tap: world.options.wire
        ? (direction, data) => {
            const text = typeof data === 'string' ? data : inflateSync(data).toString();
            world.log(`${this.name} ${direction} ${text.replace(/(.)\1{9,}/g, '$1…')}`);
          }
        : undefined,
    });
    // In Node a client can end a socket at once, and in a browser it cannot.
    return this.index % 2 ? Object.assign(socket, { terminate: socket.abort }) : socket;
  }
}
