/* The machine that the nodes of a cluster share. It runs the servers of cluster/ behind the simulated network. */
import type { Dial } from './cluster/driver.js';
import type { DialPlacement } from './cluster/placement-driver.js';
import { PlacementServer } from './cluster/placement-server.js';
import { MemoryServer } from './cluster/server.js';
import { Host, START_DATE } from './engine/host.js';
import type { World } from './world.js';

export type RedisCopy = ReturnType<SimulatedRedis['save']>;

export class SimulatedRedis {
  readonly host: Host;
  readonly channel: MemoryServer;
  readonly placement: PlacementServer;

  constructor(private readonly world: World) {
    this.host = world.startHost('redis');
    const skew = this.host.date - Math.floor(START_DATE + world.now);
    const now = (): number => START_DATE + world.now + skew;
    this.channel = new MemoryServer(now);
    this.placement = new PlacementServer(now);
  }

  /** The way there from one host, for a backplane and for a placement. */
  dialFrom(host: Host): Dial & DialPlacement {
    return (closedAtNode: () => void, closedAtServer?: () => void) => {
      const { near, far } = this.world.network.connect(host, this.host);
      near.onClosed = closedAtNode;
      far.onClosed = closedAtServer;
      return {
        toServer: (task) => near.send(task),
        toNode: (task) => far.send(task),
        close: () => (Host.current === this.host ? far : near).close(),
      };
    };
  }

  save() {
    return { channel: this.channel.save(), placement: this.placement.snapshot() };
  }

  stop(): void {
    this.channel.stop();
    this.placement.stop();
  }

  /** Starts from a copy, or empty. */
  start(copy?: RedisCopy): void {
    this.channel.start(copy?.channel);
    this.placement.start(copy?.placement);
  }

  flush(): void {
    this.channel.flush();
    this.placement.flush();
  }
}
