import type { Host } from './host.js';
import type { Scheduler } from './scheduler.js';

/** One direction between two machines. It outlasts their restarts. */
export class Route {
  latency = 1;
  /** Bytes a millisecond. */
  speed = Infinity;
  #blocks = 0;
  readonly #waiting = new Set<() => void>();

  get isBlocked(): boolean {
    return this.#blocks > 0;
  }

  /** Holds everything back until the result is called. As with TCP, nothing is lost meanwhile. */
  block(): () => void {
    this.#blocks++;
    return () => {
      if (--this.#blocks > 0) return;
      const waiting = [...this.#waiting];
      this.#waiting.clear();
      for (const resume of waiting) resume();
    };
  }

  whenOpen(resume: () => void): void {
    this.#waiting.add(resume);
  }
}

interface Packet {
  readonly deliver: () => void;
  readonly size: number;
  readonly sentAt: number;
}

/** One direction of a connection. What is sent is run on the receiver, in order, or never. */
export class Pipe {
  #packets: Packet[] = [];
  #lastArrival = 0;
  #isMoving = false;
  #isPaused = false;
  #isBroken = false;
  /** What was sent and has not been read. */
  bytes = 0;
  /** Called on the receiver's turn whenever `bytes` has fallen. */
  onRead: (() => void) | undefined;

  constructor(
    private readonly scheduler: Scheduler,
    readonly route: Route,
    private readonly receiver: Host,
  ) {}

  send(deliver: () => void, size = 0): void {
    this.bytes += size;
    if (this.#isBroken) return;
    this.#packets.push({ deliver, size, sentAt: this.scheduler.now });
    this.#move();
  }

  /** The receiver stops reading. */
  pause(): void {
    this.#isPaused = true;
  }

  resume(): void {
    this.#isPaused = false;
    this.#move();
  }

  /** Loses what is on its way, and all that is sent later. */
  break(): void {
    this.#isBroken = true;
    this.#packets = [];
  }

  readonly #move = (): void => {
    const packet = this.#packets[0];
    if (!packet || this.#isMoving || this.#isPaused) return;
    const { latency, speed } = this.route;
    const arrival = Math.max(packet.sentAt + latency, this.#lastArrival) + packet.size / speed;
    this.#isMoving = true;
    this.#lastArrival = arrival;
    this.receiver.after(arrival - this.scheduler.now, this.#arrive);
  };

  readonly #arrive = (): void => {
    this.#isMoving = false;
    if (this.route.isBlocked) return this.route.whenOpen(this.#move);
    const packet = this.#isPaused ? undefined : this.#packets.shift();
    if (!packet) return;
    this.bytes -= packet.size;
    this.#move();
    packet.deliver();
    this.onRead?.();
  };
}

/** One end of a connection. */
export class End {
  other!: End;
  isClosed = false;
  /** Called once, unless this end closed first. */
  onClosed: (() => void) | undefined;

  constructor(
    readonly host: Host,
    readonly out: Pipe,
    private readonly release: () => void,
  ) {
    host.onCrash.add(this.#onCrash);
  }

  /** Runs `task` at the other end, if that is still open then. */
  send(task: () => void, size?: number): void {
    if (!this.isClosed) this.out.send(() => this.other.isClosed || task(), size);
  }

  /** The other end gets what was sent, and is then told. */
  close(): void {
    this.send(() => this.other.#lose());
    this.#end();
  }

  /** Tells this end that the connection is gone, as a reset does. */
  reset(): void {
    this.host.after(0, () => this.#lose());
  }

  #lose(): void {
    if (this.isClosed) return;
    this.#end();
    this.onClosed?.();
  }

  #end(): void {
    this.isClosed = true;
    this.host.onCrash.delete(this.#onCrash);
    this.release();
  }

  readonly #onCrash = (isSilent: boolean): void => {
    if (isSilent || this.out.route.isBlocked) this.out.break();
    this.close();
  };
}

export interface Connection {
  /** The end that dialled. */
  readonly near: End;
  readonly far: End;
}

/** The machine that a host runs on. The hosts `n1.1` and `n1.2` are two runs on `n1`. */
export function machineOf({ name }: Host): string {
  return name.split('.')[0]!;
}

export class Network {
  /** Those of which at least one end is open. */
  readonly connections = new Set<Connection>();
  readonly #routes = new Map<string, Route>();

  /** @param latencyOf - Gives the usual latency of a route when it is first used. */
  constructor(
    private readonly scheduler: Scheduler,
    private readonly latencyOf: (from: string, to: string) => number,
  ) {}

  route(from: string, to: string): Route {
    const name = `${from}>${to}`;
    let route = this.#routes.get(name);
    if (!route) {
      this.#routes.set(name, (route = new Route()));
      route.latency = this.latencyOf(from, to);
    }
    return route;
  }

  connect(from: Host, to: Host): Connection {
    const release = (): void => {
      if (near.isClosed && far.isClosed) this.connections.delete(connection);
    };
    const endOf = (own: Host, other: Host): End => {
      const route = this.route(machineOf(own), machineOf(other));
      return new End(own, new Pipe(this.scheduler, route, other), release);
    };
    const [near, far] = [endOf(from, to), endOf(to, from)];
    const connection = { near, far };
    near.other = far;
    far.other = near;
    this.connections.add(connection);
    return connection;
  }

  /** Breaks a connection, with all that is on its way. An end that is not told has to find out. */
  cut({ near, far }: Connection, told: readonly End[] = [near, far]): void {
    near.out.break();
    far.out.break();
    for (const end of told) end.reset();
  }
}
