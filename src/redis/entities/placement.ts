import type {
  Member,
  PlacementConnection,
  PlacementDriver,
  Predecessor,
  Renewal,
} from '../../cluster/placement/driver.js';
import { createPlacement } from '../../cluster/placement/placement.js';
import type { ActorwireError } from '../../core/errors.js';
import { checkOption, checkPeriod } from '../../core/options.js';
import type { EntityPlacement, Owner } from '../../entities/cluster/placement.js';
import { escapeText } from '../../entities/stores/operations.js';
import type { RedisConnection } from '../connection.js';
import { dial } from '../dialer.js';
import {
  connectionSettingsOf,
  type ConnectionSettings,
  type RedisConnectionOptions,
} from '../options.js';
import { SCRIPTS } from './placement-scripts.js';

/** The options of `redisPlacement`. */
export interface RedisPlacementOptions extends RedisConnectionOptions {
  /**
   * How long a node that has died or stalled keeps its entities. It must be longer than any pause of
   * a healthy node.
   * @default 6000
   */
  readonly leaseTimeout?: number | undefined;
}

/** Gives each entity one owner among the nodes that share this Redis, and carries calls to it. */
export function redisPlacement(options: RedisPlacementOptions): EntityPlacement {
  const leaseTimeout = checkPeriod('leaseTimeout', options.leaseTimeout ?? 6000);
  checkOption('leaseTimeout', leaseTimeout, Number.isInteger(leaseTimeout), 'a whole number');
  const settings = connectionSettingsOf(options);
  return createPlacement(redisPlacementDriver(settings), {
    leaseTimeout,
    backoff: settings.backoff,
  });
}

/** @internal */
export function redisPlacementDriver(settings: ConnectionSettings): PlacementDriver {
  return {
    async connect(member, signal) {
      const prefix = `${settings.hashTag}:placement:"${escapeText(member.name)}"`;
      return new RedisPlacementConnection(await dial(settings, signal), prefix, member).listen();
    },
  };
}

/** Two sockets that end together: one for commands, and one that listens to this node's channel. */
class RedisPlacementConnection implements PlacementConnection {
  readonly ended: Promise<unknown>;
  readonly #subscriber: RedisConnection;

  constructor(
    private readonly commands: RedisConnection,
    private readonly prefix: string,
    private readonly member: Member,
  ) {
    this.#subscriber = commands.duplicate();
    this.ended = Promise.race([commands.ended, this.#subscriber.ended]);
    void this.ended.then((cause) => this.#end(cause));
  }

  async listen(): Promise<this> {
    const { member } = this;
    try {
      await this.#subscriber.open();
      await this.#subscriber.subscribe(this.#key(member.node), (text) => member.received(text));
      return this;
    } catch (cause) {
      this.#end(cause);
      throw this.explain(cause);
    }
  }

  explain(cause: unknown): ActorwireError {
    return this.commands.address.explain(cause);
  }

  join(predecessor: Predecessor | undefined): Promise<Renewal> {
    return this.#extend(SCRIPTS.join, predecessor ? [predecessor.node, predecessor.epoch] : []);
  }

  renew(): Promise<Renewal> {
    return this.#extend(SCRIPTS.renew, []);
  }

  async leave(): Promise<void> {
    await this.commands.send(['ZREM', this.#key('nodes'), this.member.node]);
  }

  async claim(ids: readonly string[], token: string): Promise<Owner[]> {
    const entries = await this.#run<string[]>(SCRIPTS.claim, [token, ...ids.map(escapeText)]);
    return entries.map((entry) => {
      const [node = '', theirToken = '', mark] = entry.split(' ');
      return { node, token: theirToken, isInherited: mark === 'inherited' };
    });
  }

  async ownerOf(id: string): Promise<string | undefined> {
    return (await this.#run<string>(SCRIPTS.ownerOf, [escapeText(id)])) || undefined;
  }

  release(ids: readonly string[], heir = ''): Promise<void> {
    return this.#run(SCRIPTS.release, [heir, ...ids.map(escapeText)]);
  }

  abandon(ids: readonly string[]): Promise<void> {
    return this.#run(SCRIPTS.abandon, ids.map(escapeText));
  }

  async sweep(page = '0'): Promise<string | undefined> {
    const next = await this.#run<string>(SCRIPTS.sweep, [page]);
    return next === '0' ? undefined : next;
  }

  async send(node: string, text: string): Promise<boolean> {
    // The script reads no key. Naming one keeps it on the server where the nodes listen.
    const command = ['EVAL', SCRIPTS.send, '1', this.#key('nodes'), this.#key(node), text];
    return (await this.commands.send(command)) === 1;
  }

  async catchUp(): Promise<void> {
    await this.#subscriber.send(['PING']);
  }

  stopListening(): Promise<void> {
    return this.#subscriber.unsubscribe();
  }

  async #extend(script: string, args: readonly string[]): Promise<Renewal> {
    type Reply = [isSweepDue: number, live: string[], epoch: string];
    const lease = String(this.member.leaseTimeout);
    const [isSweepDue, live, epoch] = await this.#run<Reply>(script, [lease, ...args]);
    return { live, epoch, isSweepDue: isSweepDue === 1 };
  }

  /** Scripts are sent whole, since a repeat after Redis has dropped one would come out of order. */
  #run<Reply>(script: string, args: readonly string[]): Promise<Reply> {
    const { node, rememberFor } = this.member;
    const keys = ['nodes', 'owners', 'meta'].map((part) => this.#key(part));
    return this.commands.send(['EVAL', script, '3', ...keys, node, String(rememberFor), ...args]);
  }

  #key(part: string): string {
    return `${this.prefix}:${part}`;
  }

  #end(cause: unknown): void {
    this.commands.end(cause);
    this.#subscriber.end(cause);
  }
}
