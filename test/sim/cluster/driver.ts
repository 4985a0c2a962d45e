// The node's half of the cluster in memory. Its timers are those of the library's `Env`, and it
// reaches the server only through the pipes that `dial` gives it.
import type * as driver from '../../../src/cluster/driver.js';
import { ClusterLink } from '../../../src/cluster/link.js';
import { createBackoff, type BackoffOptions } from '../../../src/core/backoff.js';
import { startDeadline } from '../../../src/core/clock.js';
import { startTimer } from '../../../src/core/env.js';
import { failure, type Report } from '../../../src/core/errors.js';
import { randomText } from '../../../src/core/random-text.js';
import { Retrier } from '../../../src/core/retrier.js';
import type { Backplane } from '../../../src/server/backplane.js';
import type { ChannelModel } from './channel.js';
import type { MemoryServer, ServerSession } from './server.js';

/** One connection. Its tasks run at the other end, later and in order, or never. */
export interface Pipe {
  toServer(task: () => void): void;
  toNode(task: () => void): void;
  close(): void;
}

/** Opens a connection. `onClosed` tells the node that the network has ended it. */
export type Dial = (onClosed: () => void) => Pipe;

/** These have the meanings and defaults that they have in `redisBackplane`. */
export interface MemoryOptions {
  timeout?: number | undefined;
  backoff?: BackoffOptions | undefined;
  maxQueued?: number | undefined;
  maxQueuedBytes?: number | undefined;
  presenceTimeout?: number | undefined;
}

export function memoryBackplane(
  server: MemoryServer,
  dial: Dial,
  options: MemoryOptions = {},
): Backplane {
  const { timeout = 5000, maxQueued = 50_000, maxQueuedBytes = 2 ** 24 } = options;
  const settings = { timeout, maxQueued, maxQueuedBytes, lease: options.presenceTimeout ?? 10_000 };
  return {
    kind: 'memory',
    open: (node) =>
      new ClusterLink(node, memoryDriver(server, dial, node.report, options), settings).open(),
  };
}

export function memoryDriver(
  server: MemoryServer,
  dial: Dial,
  report: Report,
  { timeout = 5000, backoff }: MemoryOptions = {},
): driver.ChannelDriver {
  const self = randomText(9);
  const closing = new AbortController();
  const stores = new Set<MemoryChannel>();
  const failing = new Set<unknown>();
  const explain = (cause: unknown) =>
    failure('UNAVAILABLE', `Redis in memory is unavailable: ${(cause as Error).message}.`, cause);

  const start: driver.ChannelDriver['start'] = (job) =>
    new Promise((started, refused) => {
      const retrier = new Retrier(createBackoff(backoff, { initial: 50, max: 1000 }));
      let hasWorked = false;
      const working = () => {
        hasWorked = true;
        retrier.reset();
        failing.delete(job);
        started();
      };
      const attempt = async () => {
        if (closing.signal.aborted) return;
        const store = new MemoryChannel(server, dial, self, timeout);
        stores.add(store);
        await store
          .open()
          .then(() => job(store, working))
          .catch((cause) => store.end(cause));
        const error = explain(await store.ended);
        stores.delete(store);
        if (closing.signal.aborted) return;
        if (!hasWorked) return refused(error);
        const isNewOutage = failing.size === 0;
        failing.add(job);
        if (isNewOutage) report(error);
        void retrier.pause(closing.signal).then(attempt);
      };
      void attempt();
    });

  return {
    self,
    get isUp() {
      return failing.size === 0 && !closing.signal.aborted;
    },
    start,
    explain,
    close() {
      closing.abort();
      for (const store of stores) store.end(failure('CLOSED', 'Closed.'));
    },
  };
}

/** The server answered with an error, and did nothing. */
class Refusal extends Error {}

class MemoryChannel implements driver.ChannelStore {
  isOpen = true;
  readonly ended: Promise<unknown>;
  readonly #pipe: Pipe;
  readonly #session: ServerSession;
  readonly #waits = new Set<(reason: unknown) => void>();
  #onEnd!: (reason: unknown) => void;

  constructor(
    private readonly server: MemoryServer,
    dial: Dial,
    self: string,
    private readonly timeout: number,
  ) {
    const onClosed = () => this.end(new Error('the connection was closed'));
    this.ended = new Promise((resolve) => (this.#onEnd = resolve));
    this.#session = { self, reset: () => this.#pipe.toNode(onClosed) };
    this.#pipe = dial(onClosed);
  }

  open() {
    return this.#request<void>(this.timeout, (answer) => {
      if (this.server.accept(this.#session)) answer();
      else this.#session.reset();
    });
  }

  end(reason: unknown) {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.#onEnd(reason);
    // The other operations may have run, so they must not take one's refusal for their own.
    const loss = reason instanceof Refusal ? new Error(reason.message) : reason;
    for (const fail of this.#waits) fail(loss);
    this.#pipe?.toServer(() => this.server.release(this.#session));
    this.#pipe?.close();
  }

  async read(cursors: driver.Cursors, count: number, wait: number) {
    const poll = (channel: ChannelModel) => {
      const records = channel.read(cursors, count);
      return (records.log ?? records.presence ?? records.access) && records;
    };
    return (await this.#block(wait, poll)) ?? {};
  }

  async takeMail(count: number, wait: number) {
    const take = (channel: ChannelModel) => channel.takeMail(this.#session.self, count);
    if (wait === 0) return this.#run(take);
    const poll = (channel: ChannelModel) => {
      const mail = take(channel);
      return mail.length > 0 ? mail : undefined;
    };
    return (await this.#block(wait, poll)) ?? [];
  }

  inspect = () => this.#run((channel) => ({ ...channel.inspect(), ...this.server.status() }));
  amend = (amendment: driver.Amendment) => this.#run((channel) => channel.amend(amendment));
  append = (epoch: string, write: driver.Write) =>
    this.#run((channel) => {
      const adds = write.batches.some(
        ({ lines, extras }) => /[^\t]\n/.test(lines) || /\t[^\t\n]+\n/.test(extras),
      );
      if (adds) this.#refuseIfFull();
      return channel.append(epoch, write);
    });
  judge = (error: unknown) => ({
    addedNothing: error instanceof Refusal,
    isFull: error instanceof Refusal && error.message.startsWith('OOM'),
  });
  /** It is never the channel's own data that fills this server. */
  makeRoom = () => this.#run(() => 0);
  load = () => this.#run((channel) => channel.load(), 6);
  loadStates = () => this.#run((channel) => channel.loadStates(), 6);
  putBack = (change: driver.MetaChange, batches: readonly driver.BatchText[]) =>
    this.#run((channel) => {
      this.#refuseIfFull();
      return channel.putBack(change, batches);
    }, 6);
  beat = (epoch: string, term: driver.Term) => this.#run((channel) => channel.beat(epoch, term));
  announce = (term: driver.Term, announcement: driver.Announcement) =>
    this.#run((channel) => channel.announce(term, announcement));
  loadPeers = (node: string) => this.#run((channel) => channel.loadPeers(node), 6);
  markClosed = (term: driver.Term) => this.#run((channel) => channel.markClosed(term));
  addAccessChange = (number: number, type: string, identityKey: string) =>
    this.#run((channel) => channel.addAccessChange(number, type, identityKey));
  loadAccessChanges = (after: string) =>
    this.#run((channel) => channel.loadAccessChanges(after), 6);
  addAnswer = (node: string, text: string) => this.#run((channel) => channel.addAnswer(node, text));
  takeAnswers = (count: number) => this.#run((channel) => channel.takeAnswers(count));
  addMail = (node: string, text: string) => this.#run((channel) => channel.addMail(node, text));

  /** The server has no timers, so it is the node that ends a read which has waited long enough. */
  #block<T>(wait: number, poll: (channel: ChannelModel) => T | undefined) {
    const [server, session] = [this.server, this.#session];
    const cancel = startTimer(wait, () => this.#pipe.toServer(() => server.unblock(session)));
    return this.#request<T | undefined>(wait + this.timeout, (answer) => {
      if (server.serves(session)) server.block(session, { poll, answer });
    }).finally(cancel);
  }

  #refuseIfFull() {
    if (this.server.isFull) throw new Error('OOM command not allowed');
  }

  /** @param timeouts - An operation that moves much data may take several times the timeout. */
  #run<T>(operation: (channel: ChannelModel) => T, timeouts = 1) {
    return this.#request<T>(timeouts * this.timeout, (answer) => {
      if (this.server.serves(this.#session)) answer(this.server.run(this.#session, operation));
    });
  }

  #request<T>(timeout: number, atServer: (answer: (value: T) => void) => void) {
    return new Promise<T>((resolve, reject) => {
      if (!this.isOpen) return void this.ended.then(reject);
      const giveUp = () => this.end(new Error(`no answer within ${timeout} ms`));
      const cancel = startDeadline(timeout, giveUp);
      const settle = (outcome: () => void) => {
        cancel();
        this.#waits.delete(fail);
        outcome();
      };
      const fail = (reason: unknown) => settle(() => reject(reason));
      this.#waits.add(fail);
      this.#pipe.toServer(() => {
        try {
          atServer((value) => this.#pipe.toNode(() => settle(() => resolve(value))));
        } catch (error) {
          // Any other error is a fault of the model, which must not pass for an outage.
          const { message } = error as Error;
          if (!/^(ERR|OOM) /.test(message)) throw error;
          this.#pipe.toNode(() => fail(new Refusal(message)));
        }
      });
    });
  }
}
