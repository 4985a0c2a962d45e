import { now, startTimer, wallTime } from '../../core/env.js';
import type { ActorwireError } from '../../core/errors.js';
import { checkOption, checkPeriod } from '../../core/options.js';
import { randomText } from '../../core/random-text.js';
import type { Cancel } from '../../core/sink.js';
import type {
  EntityPlacement,
  Owner,
  PlacementSession,
  SessionListener,
} from '../../entities/cluster/placement.js';
import { escapeText } from '../../entities/stores/client.js';
import type { RedisConnection } from '../connection.js';
import { Dialer } from '../dialer.js';
import {
  connectionSettingsOf,
  type ConnectionSettings,
  type RedisConnectionOptions,
} from '../options.js';
import { SCRIPTS } from './placement-scripts.js';

/** Begins the name of a node. Nodes whose keys or frames differ must not join each other. */
const FORMAT = 1;
/** Follows the format in the name of a node that remembers which entities were never released. */
const REVISION = 1;
const REMEMBER_FOR = 600_000;
const RENEWALS_PER_LEASE = 6;
// A node stops trusting its lease this early, since its clock and Redis's may run at different speeds.
const SAFE_PART = 0.9;

/** The options of `redisPlacement`. */
export interface RedisPlacementOptions extends RedisConnectionOptions {
  /**
   * How long a node that has died or stalled keeps its entities. It must be longer than any pause of
   * a healthy node.
   * @default 6000
   */
  readonly leaseTimeout?: number | undefined;
}

interface Settings extends ConnectionSettings {
  readonly leaseTimeout: number;
}

type Renewal = [isSweepDue: number, live: string[], epoch: string];

/** Gives each entity one owner among the nodes that share this Redis, and carries calls to it. */
export function redisPlacement(options: RedisPlacementOptions): EntityPlacement {
  const leaseTimeout = checkPeriod('leaseTimeout', options.leaseTimeout ?? 6000);
  checkOption('leaseTimeout', leaseTimeout, Number.isInteger(leaseTimeout), 'a whole number');
  const settings = { ...connectionSettingsOf(options), leaseTimeout };
  return { leaseTimeout, join: (name, listener) => stayJoined(settings, name, listener) };
}

function stayJoined(settings: Settings, name: string, listener: SessionListener): Cancel {
  const dialer = new Dialer(settings, (error) => hasResigned || listener.report(error));
  let hasResigned = false;
  const prefix = `${settings.hashTag}:placement:"${escapeText(name)}"`;
  /** The name and the epoch of this process's last session, whose lease may still be running. */
  let earlier: string[] = [];
  let left = Promise.resolve();
  let cancelRedial: Cancel | undefined;
  let failures = 0;

  const job = async (connection: RedisConnection, working: () => void): Promise<void> => {
    await left;
    const session = new RedisSession(
      connection,
      prefix,
      settings.leaseTimeout,
      listener,
      (until) => {
        hasResigned = until !== undefined;
        left = Promise.all([listener.left(), until]).then(() => void (hasResigned = false));
      },
    );
    await session.run(earlier, () => {
      earlier = [session.node, session.epoch];
      working();
    });
  };
  // A dialer gives up if its first attempt fails, but Redis may well start after this node.
  const redial = (error: ActorwireError): void => {
    if (failures === 0) listener.report(error);
    cancelRedial = startTimer(settings.backoff(failures++), dial);
  };
  const dial = (): void => void dialer.start(job).catch(redial);
  dial();
  return () => {
    cancelRedial?.();
    dialer.close();
  };
}

/** One lease, on two connections: one for commands, and one that listens to this node's channel. */
class RedisSession implements PlacementSession {
  readonly node = `${FORMAT}.${REVISION}.${randomText(9)}`;
  epoch = '';
  readonly #subscriber: RedisConnection;
  /** When the lease ends, by a clock that never jumps and by one that counts a machine's sleep. */
  #endsAt = { monotonic: 0, wall: 0 };
  #isJoined = false;
  #isLeaving = false;
  #cancelRenewal: Cancel | undefined;

  constructor(
    private readonly connection: RedisConnection,
    private readonly prefix: string,
    private readonly leaseTimeout: number,
    private readonly listener: SessionListener,
    private readonly onLeft: (until?: Promise<void>) => void,
  ) {
    this.#subscriber = connection.duplicate();
  }

  /** Joins, and resolves when the session has ended. */
  async run(earlierNames: readonly string[], onJoined: () => void): Promise<void> {
    const { connection, listener } = this;
    const subscriber = this.#subscriber;
    const ended = Promise.race([connection.ended, subscriber.ended]).then((why) => this.#end(why));
    await subscriber.open();
    // Loading the scripts first keeps commands in order, which a retry after NOSCRIPT would not.
    const load = ({ source }: { source: string }): Promise<unknown> =>
      connection.send(['SCRIPT', 'LOAD', source]);
    await Promise.all(Object.values(SCRIPTS).map(load));
    await subscriber.subscribe(this.#channelOf(this.node), (text) => listener.received(text));
    await this.#extend('join', earlierNames);
    if (!connection.isOpen) return;
    this.#isJoined = true;
    onJoined();
    listener.joined(this);
    this.#renewLater();
    await ended;
  }

  holdsLease(): boolean {
    const { monotonic, wall } = this.#endsAt;
    return this.#isJoined && now() < monotonic && wallTime() < wall;
  }

  checkLease(): void {
    if (!this.#isJoined || this.holdsLease()) return;
    this.#end(new Error('the lease of this node ran out before it could be renewed'));
  }

  resign(until: Promise<void>): void {
    if (!this.#isJoined) return;
    this.#isJoined = false;
    this.#cancelRenewal?.();
    const end = (): void => this.#end(new Error('this node has resigned'));
    this.#run('expire', []).then(end, end);
    this.onLeft(until);
  }

  abandon(ids: readonly string[]): Promise<void> {
    return this.#run('abandon', ids.map(escapeText));
  }

  async claim(ids: readonly string[], token: string): Promise<Owner[]> {
    const owners = await this.#run<string[]>('claim', [token, ...ids.map(escapeText)]);
    return owners.map((owner) => {
      const [node = '', theirToken = '', mark] = owner.split(' ');
      return { node, token: theirToken, isInherited: mark === 'inherited' };
    });
  }

  release(ids: readonly string[]): Promise<void> {
    return this.#run('release', ids.map(escapeText));
  }

  async send(node: string, text: string): Promise<boolean> {
    return (await this.#run('send', [this.#channelOf(node), text])) === 1;
  }

  stopListening(): Promise<void> {
    this.#isLeaving = true;
    this.#cancelRenewal?.();
    return this.#subscriber.unsubscribe();
  }

  async leave(): Promise<void> {
    await this.connection.send(['ZREM', `${this.prefix}:nodes`, this.node]);
  }

  #renewLater(): void {
    const renew = async (): Promise<void> => {
      this.checkLease();
      if (!this.holdsLease()) return;
      const judge = this.listener.checkNodes();
      const live = await this.#extend('renew', []);
      if (this.#isLeaving) return;
      // The answer to this comes after all that was published before the list of nodes was read.
      await this.#subscriber.send(['PING']);
      this.checkLease();
      if (!this.holdsLease()) return;
      judge(new Set(live));
      this.#renewLater();
    };
    if (this.#isLeaving || !this.#isJoined) return;
    this.#cancelRenewal = startTimer(this.leaseTimeout / RENEWALS_PER_LEASE, () => {
      renew().catch((error: unknown) => this.#end(error));
    });
  }

  /** Gives the live nodes. The lease counts from before the command, as Redis may run it at once. */
  async #extend(script: 'join' | 'renew', names: readonly string[]): Promise<string[]> {
    const safe = this.leaseTimeout * SAFE_PART;
    const endsAt = { monotonic: now() + safe, wall: wallTime() + safe };
    const [isSweepDue, live, epoch] = await this.#run<Renewal>(script, [
      String(this.leaseTimeout),
      ...names,
    ]);
    this.#endsAt = endsAt;
    this.epoch = epoch;
    // If this node dies during its sweep, the node that removes it will sweep in turn.
    if (isSweepDue) this.#sweep().catch(() => {});
    return live;
  }

  async #sweep(): Promise<void> {
    let cursor = '0';
    do cursor = await this.#run<string>('sweep', [cursor]);
    while (cursor !== '0');
  }

  async #run<Reply>(script: keyof typeof SCRIPTS, args: readonly string[]): Promise<Reply> {
    const keys = ['3', ...['nodes', 'owners', 'meta'].map((key) => `${this.prefix}:${key}`)];
    try {
      return await this.connection.send<Reply>([
        'EVALSHA',
        SCRIPTS[script].sha,
        ...keys,
        this.node,
        String(REMEMBER_FOR),
        ...args,
      ]);
    } catch (error) {
      this.#end(error);
      throw error;
    }
  }

  #channelOf(node: string): string {
    return `${this.prefix}:${node}`;
  }

  #end(reason: unknown): void {
    this.#cancelRenewal?.();
    this.connection.end(reason);
    this.#subscriber.end(reason);
    if (!this.#isJoined) return;
    this.#isJoined = false;
    this.onLeft();
  }
}
