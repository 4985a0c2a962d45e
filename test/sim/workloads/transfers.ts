/* Saved messages and timers, through a store that fails and handlers that throw: the sum is kept, and each step happens once. */
import type { ParkedMessage } from 'actorwire/entities';
import { library } from '../engine/library.js';
import type { Random } from '../engine/random.js';
import type { ServerNode } from '../node.js';
import { StoreFaults } from '../store-faults.js';
import { Database } from '../store.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';
import {
  FIRST_BALANCE,
  openBank,
  type AccountState,
  type Attempt,
  type Bank,
  type TransferState,
} from './bank.js';
import { placementOptions } from './entities.js';

const ACCOUNTS = ['x', 'y', 'z'];
const OPEN_STEPS = ['debiting', 'expired'];

export function transfers(world: World): Workload {
  if (!world.has('transfers', 0.3)) return {};
  const savedAccounts = new Map<string, AccountState>();
  const savedTransfers = new Map<string, TransferState>();
  const banks = new Map<ServerNode, Bank>();
  const faults = new StoreFaults(world, 'bank');
  const messageIds = new Map<string, string>();
  /** How often the handler of each message has thrown. */
  const failures = new Map<string, number>();
  const pending = new Set<{ text: string; node: ServerNode }>();

  const database = new Database(({ name, id, entity }) => {
    const { state } = JSON.parse(entity?.data ?? '{}') as { state?: AccountState & TransferState };
    if (!state) return;
    const subject = `${name}/${id}`;
    (name === 'account' ? savedAccounts : savedTransfers).set(id, state);
    world.log(`bank > ${subject} ${state.step ?? `has ${state.balance}: ${state.steps.at(-1)}`}`);
    if (state.fault) world.fail(state.fault.check, `${subject} ${state.fault.detail}`, subject);
  });

  function attemptOn({ host }: ServerNode): Attempt {
    const { random } = host;
    return (what, messageId = '') => {
      world.log(`${host.name} ${what}`);
      if ((messageIds.get(what) ?? messageId) !== messageId)
        world.fail('a message keeps its id', `${what} has another`, what);
      messageIds.set(what, messageId);
      if (!world.isBusy || !world.has('flaky-handlers') || random.chance(0.8)) return undefined;
      if (random.chance(0.4)) return host.sleep(random.scale(1, 2000));
      failures.set(messageId, (failures.get(messageId) ?? 0) + 1);
      world.log(`${host.name} ${what} throws`);
      throw random.chance(0.2) ? new library.ActorwireError('REFUSED', 'No.') : new Error('No.');
    };
  }

  function track(node: ServerNode, what: string, call: PromiseLike<unknown>): Promise<unknown> {
    const one = { text: `${node.name} ${what}`, node };
    pending.add(one);
    world.log(one.text);
    return Promise.resolve(call)
      .catch((error: unknown) => world.report(one.text, error))
      .finally(() => pending.delete(one));
  }

  function work(node: ServerNode, random: Random): void {
    const { accounts, transfers, system } = banks.get(node)!;
    const [from, to] = [random.pick(ACCOUNTS), random.pick(ACCOUNTS)];
    const expiry = (): number => node.host.date + random.scale(1, 10_000);
    if (random.chance(0.05)) void track(node, 'awaits settled', system.settled());
    if (random.chance(0.3)) {
      const reply = accounts.get(from).ask('writeTo', to, random.scale(1, 6));
      return void track(node, `account/${from} writes to ${to}`, reply);
    }
    const id = String(world.stamp());
    const order = { from, to, amount: random.int(1, 80) };
    void track(node, `transfer/${id} begin`, transfers.get(id).ask('begin', order, expiry()));
    if (random.chance(0.4))
      node.host.after(random.scale(1, 1000), () => {
        if (node.state !== 'serving') return;
        void track(node, `transfer/${id} postpone`, transfers.get(id).ask('postpone', expiry()));
      });
  }

  function checkParked({ messageId, message, attempts, error }: ParkedMessage): void {
    world.count('message parked');
    // A timer's attempts have no id here, since each that replaces it has another.
    if (attempts > (failures.get(message === 'expire' ? '' : messageId) ?? 0))
      world.fail('an outage uses up no attempts', `${message} was parked: ${error}`, 'bank');
  }

  /** Does what an operator would. */
  async function retryParked(node: ServerNode): Promise<void> {
    const { accounts, transfers } = banks.get(node)!;
    for (const entities of [accounts, transfers]) {
      for (const parked of await entities.parked()) {
        checkParked(parked);
        await entities.retry(parked.messageId);
      }
    }
  }

  return {
    configure(node) {
      const system = new library.ActorSystem();
      system.errors$.subscribe((error) => world.report(`${node.name} bank`, error));
      const options = {
        ...placementOptions(world, node),
        store: database.connect(faults.linkOf(node)),
        delivery: { maxAttempts: world.limit('maxAttempts', 1, 3, 0.5), backoff: { max: 5000 } },
      };
      banks.set(node, openBank(system, node.host, attemptOn(node), options));
      return {};
    },

    serve(node) {
      const period = world.random.fork('transfer rate').scale(700, 4000) * world.nodeCount;
      node.repeat('transfers', period, (random) => work(node, random));
      faults.strike(node);
    },

    close: (node) => banks.get(node)?.system.shutdown().then(),

    poll() {
      const node = world.nodes[Math.floor(world.now / 1000) % 5];
      if (node?.state !== 'serving' || failures.size === 0) return;
      node.host.after(0, () => void retryParked(node).catch((e) => world.report(node.name, e)));
    },

    rest: () => faults.heal(),

    *unsettled() {
      if (faults.lateWrites > 0) yield ['all recovers', 'a write has yet to land'];
      for (const { text, node } of pending)
        if (node.host.isAlive) yield ['every request settles', text, text, 'bank'];
      for (const [id, { step }] of savedTransfers) {
        if (OPEN_STEPS.includes(step))
          yield ['a message takes effect', `transfer/${id} is ${step}`, `/${id} `, ` ${id}`];
      }
      let sum = 0;
      for (const id of ACCOUNTS) {
        const { balance = FIRST_BALANCE, sent = {} } = savedAccounts.get(id) ?? {};
        sum += balance;
        for (const [to, count] of Object.entries(sent)) {
          if (savedAccounts.get(to)?.received[id] !== count)
            yield ['a message takes effect', `account/${to} lacks a note`, `account/${to}`];
        }
      }
      if (sum !== FIRST_BALANCE * ACCOUNTS.length)
        yield ['the sum is kept', `the accounts have ${sum}`, 'account/'];
    },

    *leftovers() {
      for (const { text, node } of pending) if (node.host.isAlive) yield `${text} is not settled`;
    },
  };
}
