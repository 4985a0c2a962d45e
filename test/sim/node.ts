import type { Peer, RequestHandlers, StatusWs, StatusWsOptions } from 'actorwire/node';
import type { Identity, Message, Requests, Streams } from './contract.js';
import type { Host } from './engine/host.js';
import { library, loadLibrary } from './engine/library.js';
import type { Random } from './engine/random.js';
import type { ServerStream } from './engine/websocket.js';
import type { World } from './world.js';

export type Server = StatusWs<typeof Message, typeof Message, Identity, Streams>;
export type ServerPeer = Peer<typeof Message, Identity>;
type Options = StatusWsOptions<typeof Message, Requests, Identity, Streams>;
export type NodeOptions = Omit<Options, 'requests'> & {
  readonly requests?: Partial<RequestHandlers<Requests, ServerPeer>>;
};

/** The limits of this run's nodes. Low ones make common what is rare with the defaults. */
export function limitsOf(world: World) {
  return {
    heartbeat: world.limit('heartbeat', 1000, 10_000, 0.5),
    handshakeTimeout: world.limit('handshakeTimeout', 1500, 5000),
    closeTimeout: world.limit('closeTimeout', 50, 1000),
    requestTimeout: world.limit('requestTimeout', 500, 20_000, 0.7),
    maxMessageSize: world.limit('maxMessageSize', 2000, 20_000),
    maxMessagesPerSecond: world.limit('maxMessagesPerSecond', 30, 300, 0.1),
    capacity: world.limit('capacity', 1, 20),
    maxQueuedBytes: world.limit('maxQueuedBytes', 2000, 100_000),
    maxRequests: world.limit('maxRequests', 1, 10),
    maxReplyBytes: world.limit('maxReplyBytes', 5000, 200_000),
    maxTopics: world.limit('maxTopics', 2, 6),
    maxKeys: world.limit('maxKeys', 12, 60, 0.1),
    maxSources: world.limit('maxSources', 1, 4, 0.1),
    maxHistoryBytes: world.limit('maxHistoryBytes', 500, 10_000),
    maxParked: world.limit('maxParked', 1, 2, 0.1),
    maxParkedBytes: world.limit('maxParkedBytes', 500, 50_000, 0.1),
    replay: {
      maxMessages: world.limit('replay.maxMessages', 3, 300, 0.3),
      maxBytes: world.limit('replay.maxBytes', 1000, 100_000, 0.15),
      maxAge: world.limit('replay.maxAge', 1000, 20_000),
    },
  };
}

/** Whether the nodes serve HTTP, and most clients fall back to it. */
export function hasHttp(world: World): boolean {
  return world.has('http', 0.25);
}

/** One run of a server process. */
export class ServerNode {
  readonly host: Host;
  readonly name: string;
  /** The peers that have a session here, connected or away. */
  readonly peers = new Set<ServerPeer>();
  readonly streams = new Set<ServerStream>();
  state: 'starting' | 'serving' | 'closing' | 'closed' | 'crashed' = 'starting';
  server: Server | undefined;

  constructor(
    private readonly world: World,
    readonly index: number,
  ) {
    this.host = world.startHost(`n${index + 1}`);
    this.name = this.host.name;
    loadLibrary(this.host, (error) => world.report(this.name, error));
    this.host.after(0, () => void this.#listen());
  }

  get hasEnded(): boolean {
    return this.state === 'closed' || this.state === 'crashed';
  }

  /** As `World.repeat`, while this node serves. */
  repeat(name: string, period: number, task: (random: Random) => void): void {
    const random = this.host.random.fork(name);
    this.world.repeat(this.host, random, period, () => this.state === 'serving' && task(random));
  }

  /** Publishes, and says whether the node took it. Only a limit may refuse it. */
  tryTo(publish: () => unknown): boolean {
    try {
      return publish() !== false;
    } catch (error) {
      if ((error as { code?: string }).code !== 'OVERLOADED') throw error;
      this.world.count('broadcast refused');
      return false;
    }
  }

  crash(isSilent: boolean): void {
    this.host.crash(isSilent);
    this.#end('crashed');
  }

  close(): void {
    this.host.after(0, async () => {
      if (this.state !== 'serving') return;
      this.state = 'closing';
      this.world.log(`${this.name} closes`);
      await this.#release();
    });
  }

  async #release(): Promise<void> {
    await this.server?.close();
    await Promise.all(this.world.workloads.map((workload) => workload.close?.(this)));
    this.#end('closed');
  }

  #end(state: 'closed' | 'crashed'): void {
    const { world } = this;
    this.state = state;
    world.log(`${this.name} has ${state}`);
    for (const workload of world.workloads) workload.ended?.(this);
  }

  async #listen(): Promise<void> {
    const { world } = this;
    const options = {
      ...limitsOf(world),
      noServer: true,
      http: hasHttp(world),
      requests: {},
      streams: {},
    };
    const streams: Record<string, object> = options.streams;
    for (const workload of world.workloads) {
      const { requests, streams: own = {}, ...rest } = workload.configure?.(this) ?? {};
      Object.assign(options, rest);
      Object.assign(options.requests, requests);
      for (const [name, rules] of Object.entries(own))
        streams[name] = { ...streams[name], ...rules };
    }
    let server: Server;
    try {
      // Only together are the workloads' options whole, which `listen` checks as it runs.
      server = (await library.StatusWs.listen(world.channel, options as never)) as never;
    } catch (error) {
      world.report(this.name, error);
      return this.#release();
    }
    this.server = server;
    this.state = 'serving';
    world.log(`${this.name} listens`);
    server.errors$.subscribe((error) => world.report(this.name, error));
    server.peerEvents$.subscribe(({ type, peer }) => {
      const tab = world.tabs.find(({ name }) => name === peer.identity.tab);
      world.log(`${this.name} ${type} ${peer.identity.tab}`);
      tab?.peerIds.add(peer.id);
      if (type === 'connect') this.peers.add(peer);
      if (type === 'end') this.peers.delete(peer);
      if (type === 'connect' && tab) tab.sessions++;
    });
    for (const workload of world.workloads) workload.serve?.(this, server);
  }
}
