import { now } from '../core/env.js';
import type { Roll, Term } from './driver.js';

/** A node that is not heard from for this many leases is taken for dead. */
const LEASES_UNTIL_DEAD = 6;

/** `silent`: its lease has run out. `deaf`: it runs the first release, which reads no change of access. */
export type NodeStatus = 'live' | 'silent' | 'closed' | 'deaf';

/**
 * What one node knows of the lives of the others. A node's peers are present while its lease lasts.
 * A silent node must still confirm changes of access until it is taken for dead, since it may be
 * cut off from Redis and have clients all the same.
 */
export class Membership {
  /** Each node has the time until which it counts even if Redis does not list it. */
  readonly #nodes = new Map<string, { readonly status: NodeStatus; keepUntil: number }>();
  #leaseholders: Roll['versions'] = new Map();
  #graceEnd = 0;
  readonly term: Term;

  constructor(
    readonly self: string,
    lease: number,
  ) {
    this.term = { lease, lifetime: LEASES_UNTIL_DEAD * lease };
  }

  /** Redis may have lost its list of nodes in an outage, so the known ones get time to come back. */
  rejoined(): void {
    const { lease, lifetime } = this.term;
    this.#graceEnd = now() + lease;
    for (const node of this.#nodes.values()) {
      node.keepUntil = now() + (node.status === 'deaf' ? lease : lifetime);
    }
  }

  update(roll: Roll): void {
    this.#leaseholders = roll.versions;
    for (const [name, { keepUntil }] of this.#nodes) {
      if (keepUntil <= now()) this.#nodes.delete(name);
    }
    for (const [name, status] of statusesOf(roll)) this.#nodes.set(name, { status, keepUntil: 0 });
  }

  isPresent(name: string): boolean {
    return this.#leaseholders.has(name) || now() < this.#graceEnd;
  }

  /** The other nodes that are not taken for dead, as of `roll` or else of the last update. */
  others(roll?: Roll): Map<string, NodeStatus> {
    const known = [...this.#nodes].map(([name, { status }]) => [name, status] as const);
    const others = new Map([...known, ...(roll ? statusesOf(roll) : [])]);
    others.delete(this.self);
    return others;
  }
}

function statusesOf(roll: Roll): Map<string, NodeStatus> {
  const statuses = new Map<string, NodeStatus>();
  for (const [name, silentAt] of roll.members) {
    statuses.set(name, silentAt === 0 ? 'closed' : silentAt > roll.now ? 'live' : 'silent');
  }
  for (const name of roll.versions.keys()) if (!statuses.has(name)) statuses.set(name, 'deaf');
  return statuses;
}
