/*
 * What Redis does for placement, in memory. Each method is one script of
 * src/redis/entities/placement-scripts.ts, and placement.test.ts holds the two to the same behaviour.
 * It has no timers, and imports no code of the library, so hosts with their own copies can share it.
 */
import type { Member, Predecessor, Renewal } from '../../../src/cluster/placement/driver.js';
import type { Owner } from '../../../src/entities/cluster/placement.js';

interface Directory {
  /** When each node's lease ends. */
  leases: Map<string, number>;
  /** The owner of each entity, or the time until which it is remembered as abandoned. */
  owners: Map<string, Owner | number>;
  epoch?: string;
  /** The run of the server in which the epoch began. */
  run?: number;
  doubtUntil: number;
  sweepAt?: number | undefined;
}

export type PlacementSnapshot = ReadonlyMap<string, Directory>;

/** The server's end of one connection. */
export interface PlacementClient {
  readonly member: Omit<Member, 'received'>;
  deliver(text: string): void;
  /** The server has closed the connection. */
  drop(): void;
}

const formatOf = (node: string) => /^\d+/.exec(node)?.[0];

export class PlacementServer {
  #directories = new Map<string, Directory>();
  /** Every connection, and whether it still listens. */
  readonly #clients = new Map<PlacementClient, boolean>();
  #run = 0;
  #isUp = true;

  constructor(private readonly now: () => number) {}

  // Faults

  /** Closes every connection, and refuses new ones until `start`. */
  stop() {
    this.#isUp = false;
    const clients = [...this.#clients.keys()];
    this.#clients.clear();
    for (const client of clients) client.drop();
  }

  /** Starts again with the data of a snapshot, or empty. */
  start(snapshot: PlacementSnapshot = new Map()) {
    this.#directories = new Map(structuredClone(snapshot));
    this.#run++;
    this.#isUp = true;
  }

  restart(snapshot?: PlacementSnapshot) {
    this.stop();
    this.start(snapshot);
  }

  snapshot(): PlacementSnapshot {
    return structuredClone(this.#directories);
  }

  /** Loses the data, and keeps the connections. */
  flush() {
    this.#directories.clear();
  }

  // Connections

  get connectionCount() {
    return this.#clients.size;
  }

  isConnected(client: PlacementClient) {
    return this.#clients.has(client);
  }

  connect(client: PlacementClient) {
    if (!this.#isUp) throw new Error('the server is down');
    this.#clients.set(client, true);
  }

  disconnect(client: PlacementClient) {
    this.#clients.delete(client);
  }

  stopListening(client: PlacementClient) {
    this.#clients.set(client, false);
  }

  send({ member }: PlacementClient, node: string, text: string) {
    for (const [other, isListening] of this.#clients) {
      if (!isListening || other.member.name !== member.name || other.member.node !== node) continue;
      other.deliver(text);
      return true;
    }
    return false;
  }

  // Leases

  join(client: PlacementClient, predecessor: Predecessor | undefined): Renewal {
    const { node } = client.member;
    const directory = this.#directoryOf(client);
    if (predecessor) directory.leases.set(predecessor.node, 0);
    if (this.#live(directory).some((other) => formatOf(other) !== formatOf(node))) {
      throw new Error('other nodes run a release of actorwire that this one cannot talk to');
    }
    const hasRestarted = directory.run !== undefined && directory.run !== this.#run;
    if (hasRestarted || (predecessor && predecessor.epoch !== directory.epoch)) {
      directory.doubtUntil = this.#forgetAt(client);
    }
    if (hasRestarted || directory.epoch === undefined) directory.epoch = node;
    directory.run = this.#run;
    return this.#extend(client);
  }

  renew(client: PlacementClient): Renewal {
    this.#checkLease(client);
    return this.#extend(client);
  }

  leave(client: PlacementClient) {
    this.#directoryOf(client).leases.delete(client.member.node);
  }

  // Owners

  claim(client: PlacementClient, ids: readonly string[], token: string): Owner[] {
    const { node } = client.member;
    const directory = this.#directoryOf(client);
    this.#checkLease(client);
    const live = this.#doubtBesideForgetfulNodes(client);
    return ids.map((id) => {
      const old = directory.owners.get(id);
      const owner = typeof old === 'object' ? old : undefined;
      if (owner && owner.node !== node && live.includes(owner.node)) return { ...owner };
      const wasNeverReleased = owner?.node === node ? owner.isInherited : old !== undefined;
      const isInherited = wasNeverReleased || directory.doubtUntil > this.now();
      directory.owners.set(id, { node, token, isInherited });
      return { node, token, isInherited };
    });
  }

  ownerOf(client: PlacementClient, id: string) {
    const directory = this.#directoryOf(client);
    const { node } = Object(directory.owners.get(id)) as Partial<Owner>;
    return this.#live(directory).find((live) => live === node);
  }

  release(client: PlacementClient, ids: readonly string[], heir = '') {
    const directory = this.#directoryOf(client);
    const hasHeir = this.#live(directory).includes(heir);
    for (const id of this.#ownAmong(client, ids)) {
      if (hasHeir) directory.owners.set(id, { node: heir, token: '-', isInherited: false });
      else directory.owners.delete(id);
    }
  }

  abandon(client: PlacementClient, ids: readonly string[]) {
    for (const id of this.#ownAmong(client, ids)) this.#markAbandoned(client, id);
  }

  /** The whole directory is one page. */
  sweep(client: PlacementClient): undefined {
    const directory = this.#directoryOf(client);
    const live = this.#live(directory);
    for (const [id, entry] of directory.owners) {
      if (typeof entry === 'object') {
        if (!live.includes(entry.node)) this.#markAbandoned(client, id);
      } else if (entry <= this.now()) directory.owners.delete(id);
      else directory.sweepAt ??= this.#forgetAt(client);
    }
  }

  #extend(client: PlacementClient): Renewal {
    const directory = this.#directoryOf(client);
    directory.leases.set(client.member.node, this.now() + client.member.leaseTimeout);
    const live = this.#doubtBesideForgetfulNodes(client);
    const dead = [...directory.leases.keys()].filter((node) => !live.includes(node));
    const isTimeUp = (directory.sweepAt ?? Infinity) <= this.now();
    if (isTimeUp) directory.sweepAt = undefined;
    for (const node of dead) directory.leases.delete(node);
    return { live, epoch: directory.epoch ?? '', isSweepDue: isTimeUp || dead.length > 0 };
  }

  /** Gives the live nodes. */
  #doubtBesideForgetfulNodes(client: PlacementClient) {
    const directory = this.#directoryOf(client);
    const live = this.#live(directory);
    if (live.some((node) => !/^\d+\.\d+\./.test(node)))
      directory.doubtUntil = this.#forgetAt(client);
    return live;
  }

  #checkLease(client: PlacementClient) {
    if (this.#live(this.#directoryOf(client)).includes(client.member.node)) return;
    throw new Error('the lease of this node has run out');
  }

  #ownAmong(client: PlacementClient, ids: readonly string[]) {
    const { owners } = this.#directoryOf(client);
    return ids.filter((id) => (owners.get(id) as Owner | undefined)?.node === client.member.node);
  }

  #markAbandoned(client: PlacementClient, id: string) {
    const directory = this.#directoryOf(client);
    directory.owners.set(id, this.#forgetAt(client));
    directory.sweepAt ??= this.#forgetAt(client);
  }

  #forgetAt({ member }: PlacementClient) {
    return this.now() + member.rememberFor;
  }

  #live({ leases }: Directory) {
    return [...leases].filter(([, endsAt]) => endsAt > this.now()).map(([node]) => node);
  }

  #directoryOf({ member: { name } }: PlacementClient) {
    const directory = this.#directories.get(name) ?? {
      leases: new Map(),
      owners: new Map(),
      doubtUntil: 0,
    };
    this.#directories.set(name, directory);
    return directory as Directory;
  }
}
