import type * as cluster from '../cluster/driver.js';
import { toCount, toMap } from '../cluster/log/decoder.js';
import type { Report } from '../core/errors.js';
import { isOutOfMemory, isRefusal, type RedisConnection } from './connection.js';
import { Dialer } from './dialer.js';
import { channelKeys, type ChannelScript, type Keys } from './keys.js';
import type { ConnectionSettings } from './options.js';
import { PARTLY_WRITTEN } from './scripts/log.js';
import { AMEND, INSPECT, READ_AT_ONCE } from './scripts/meta.js';
import {
  ADD_ACCESS_CHANGE,
  ADD_MAIL,
  ANNOUNCE,
  ANSWER,
  BEAT,
  MARK_CLOSED,
} from './scripts/nodes.js';
import { MAKE_ROOM, PUBLISH_ANY, PUBLISH_EVENTS } from './scripts/publish.js';
import { PUT_BACK } from './scripts/put-back.js';

/** Gives one process its connections to a channel in Redis. */
export function redisDriver(settings: ConnectionSettings, report: Report): cluster.ChannelDriver {
  const keys = channelKeys(settings.hashTag);
  const dialer = new Dialer(settings, report);
  return {
    self: keys.self,
    get isUp(): boolean {
      return dialer.isUp;
    },
    start: (job) =>
      dialer.start(async (connection, working) => {
        await connection.checkVersion();
        return job(new RedisChannel(connection, keys), working);
      }),
    explain: (cause) => settings.address.explain(cause),
    close: () => dialer.close(),
  };
}

type RollReply = [now: number, members: [string, number][], versions: [string, number][]];

/** Turns each operation on a channel into a script or a command. */
class RedisChannel implements cluster.ChannelStore {
  readonly ended: Promise<unknown>;

  constructor(
    private readonly connection: RedisConnection,
    private readonly keys: Keys,
  ) {
    this.ended = connection.ended;
  }

  get isOpen(): boolean {
    return this.connection.isOpen;
  }

  end(reason: unknown): void {
    this.connection.end(reason);
  }

  async read(cursors: cluster.Cursors, count: number, wait: number): Promise<cluster.NewRecords> {
    const { connection, keys } = this;
    const args = ['XREAD', 'COUNT', String(count), 'BLOCK', String(wait), 'STREAMS'];
    args.push(keys.log, keys.presence, keys.access, cursors.log, cursors.presence, cursors.access);
    type Reply = [key: string, records: cluster.StoredRecord[]][] | null;
    const reply = await connection.send<Reply>(args, wait + connection.timeout);
    const found: cluster.NewRecords = {};
    for (const [key, records] of reply ?? []) {
      found[key === keys.log ? 'log' : key === keys.presence ? 'presence' : 'access'] = records;
    }
    return found;
  }

  async inspect(): Promise<cluster.LogStatus> {
    type Reply = [string[], string, string, cluster.LogStatus['tracking']];
    const [meta, run, micros, tracking] = await this.#run<Reply>(INSPECT, []);
    return { meta: Object.fromEntries(toMap(meta)), run, micros: Number(micros), tracking };
  }

  async amend(amendment: cluster.Amendment): Promise<boolean> {
    return (await this.#run(AMEND, [JSON.stringify(amendment)])) === 1;
  }

  async append(epoch: string, write: cluster.Write): Promise<cluster.Receipt | undefined> {
    const args = [epoch, this.keys.self, String(write.number)];
    for (const { lines, extras, count } of write.batches) args.push(lines, extras, String(count));
    const script = write.batches.some((batch) => batch.outlivesLog) ? PUBLISH_ANY : PUBLISH_EVENTS;
    const reply = (await this.#run<string | null>(script, args))?.split(' ');
    return reply && { head: Number(reply[0]), refused: Number(reply[1]) };
  }

  judge(error: unknown): { addedNothing: boolean; isFull: boolean } {
    const addedNothing = isRefusal(error) && !String(error).includes(PARTLY_WRITTEN);
    return { addedNothing, isFull: isOutOfMemory(error) };
  }

  async makeRoom(epoch: string): Promise<number> {
    return (await this.#run<number | null>(MAKE_ROOM, [epoch], this.connection.bulkTimeout)) ?? 0;
  }

  async load(): Promise<cluster.StoredChannel> {
    const { keys } = this;
    const [fields, states, streamStates, log, history, time] = (await this.#readAtOnce([
      ['HGETALL', keys.meta],
      ['HGETALL', keys.states],
      ['HGETALL', keys.streamStates],
      ['XREVRANGE', keys.log, '+', '-'],
      ['ZRANGE', keys.history, '0', '-1'],
      ['TIME'],
    ])) as [string[], string[], string[], cluster.StoredRecord[], string[], string[]];
    const meta = Object.fromEntries(toMap(fields));
    if (meta.epoch !== undefined && Number.isNaN(toCount(meta.head))) {
      throw new Error(`${keys.meta} is damaged. Delete it to start afresh`);
    }
    const now = Number(time[0]) * 1000 + Math.floor(Number(time[1]) / 1000);
    return { meta, states, streamStates, log, history, now };
  }

  async loadStates(): Promise<cluster.StoredStates> {
    const [states, streamStates] = (await this.#readAtOnce([
      ['HGETALL', this.keys.states],
      ['HGETALL', this.keys.streamStates],
    ])) as [string[], string[]];
    return { states, streamStates };
  }

  async putBack(
    change: cluster.MetaChange,
    batches: readonly cluster.BatchText[],
  ): Promise<number | undefined> {
    const texts = batches.flatMap(({ lines, extras }) => [lines, extras]);
    const args = [change.expect.epoch ?? '', JSON.stringify(change), ...texts];
    const { bulkTimeout } = this.connection;
    return (await this.#run<number | null>(PUT_BACK, args, bulkTimeout)) ?? undefined;
  }

  async beat(epoch: string, term: cluster.Term): Promise<cluster.Heartbeat | undefined> {
    type Reply = [head: number, lastAccess: string, lineage: string, RollReply];
    const reply = await this.#run<Reply | null>(BEAT, [epoch, ...this.#termArgs(term)]);
    if (!reply) return undefined;
    const [head, lastAccess, lineage, roll] = reply;
    return { head, lastAccess, lineage, ...toRoll(roll) };
  }

  async announce(term: cluster.Term, announcement: cluster.Announcement): Promise<boolean> {
    const { version, isWhole, lines } = announcement;
    const args = [...this.#termArgs(term), String(version), String(isWhole), lines];
    const timeout = isWhole && lines.length > 2 ** 20 ? this.connection.bulkTimeout : undefined;
    return (await this.#run(ANNOUNCE, args, timeout)) === 1;
  }

  loadPeers(node: string): Promise<readonly string[]> {
    return this.connection.send(['HGETALL', this.keys.peersOf(node)], this.connection.bulkTimeout);
  }

  markClosed(term: cluster.Term): Promise<unknown> {
    return this.#run(MARK_CLOSED, this.#termArgs(term));
  }

  async addAccessChange(number: number, type: string, identityKey: string): Promise<cluster.Roll> {
    const args = [this.keys.self, String(number), type, identityKey];
    return toRoll(await this.#run(ADD_ACCESS_CHANGE, args));
  }

  loadAccessChanges(after: string): Promise<readonly cluster.StoredRecord[]> {
    const { connection, keys } = this;
    return connection.send(['XRANGE', keys.access, `(${after}`, '+'], connection.bulkTimeout);
  }

  addAnswer(node: string, answer: string): Promise<unknown> {
    return this.connection.run(ANSWER, [this.keys.answersOf(node)], [answer]);
  }

  async takeAnswers(count: number): Promise<readonly string[]> {
    const args = ['LPOP', this.keys.answersOf(this.keys.self), String(count)];
    return (await this.connection.send<string[] | null>(args)) ?? [];
  }

  async addMail(node: string, mail: string): Promise<boolean> {
    const keys = [this.keys.members, this.keys.mailOf(node)];
    return (await this.connection.run(ADD_MAIL, keys, [node, mail])) === 1;
  }

  async takeMail(count: number, wait: number): Promise<readonly string[]> {
    const { connection, keys } = this;
    const key = keys.mailOf(keys.self);
    const waiting = await connection.send<string[] | null>(['LPOP', key, String(count)]);
    if (waiting || wait === 0) return waiting ?? [];
    const args = ['BLPOP', key, String(wait / 1000)];
    return (
      (await connection.send<string[] | null>(args, wait + connection.timeout))?.slice(1) ?? []
    );
  }

  #termArgs({ lease, lifetime }: cluster.Term): string[] {
    return [this.keys.self, String(lease), String(lifetime)];
  }

  #run<Reply>(script: ChannelScript, args: readonly string[], timeout?: number): Promise<Reply> {
    const keys = script.keyNames.map((name) => this.keys[name]);
    return this.connection.run(script, keys, args, timeout);
  }

  /** A full Redis refuses even a transaction that only reads. It allows a script, which is far slower. */
  async #readAtOnce(commands: string[][]): Promise<unknown[]> {
    const { connection } = this;
    const { bulkTimeout } = connection;
    try {
      const transaction = [['MULTI'], ...commands, ['EXEC']];
      const sent = transaction.map((args) => connection.send<unknown[]>(args, bulkTimeout));
      const replies = (await Promise.all(sent)).at(-1) ?? [];
      for (const reply of replies) if (reply instanceof Error) throw reply;
      return replies;
    } catch (error) {
      if (!isOutOfMemory(error)) throw error;
      const keys = commands.flatMap((args) => args.slice(1, 2));
      return connection.run(READ_AT_ONCE, keys, [JSON.stringify(commands)], bulkTimeout);
    }
  }
}

function toRoll([now, members, versions]: RollReply): cluster.Roll {
  return { now, members: new Map(members), versions: new Map(versions) };
}
