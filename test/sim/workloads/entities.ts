/* Entities on a store that fails: calls with and without `once`, reads, alarms, and watches as the source of a stream. */
import type { ActorwireError } from 'actorwire';
import type { Entities } from 'actorwire/entities';
import { Ledger } from '../contract.js';
import { library } from '../engine/library.js';
import type { Random } from '../engine/random.js';
import type { ServerNode } from '../node.js';
import { StoreFaults } from '../store-faults.js';
import { Database } from '../store.js';
import { ROOMS, type Checker, type Watch } from '../watch.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';

/** The first two are watched. */
const LEDGERS = [...ROOMS, 'c', 'd'];

/** One change to a ledger, which puts its id among the entries. */
interface Change {
  readonly ledger: string;
  /** Why it must never be saved. */
  ruledOutBy?: string;
}

function defineLedger(world: World, { host }: ServerNode) {
  return class LedgerEntity extends library.Entity<LedgerEntity, Ledger> {
    enter(id: number): number {
      this.setState({ ...this.state, entries: [...this.state.entries, id] });
      return this.state.entries.length;
    }
    async enterSlowly(id: number, delay: number, fails: boolean): Promise<number> {
      const length = this.enter(id);
      await host.sleep(delay);
      if (fails) throw new library.ActorwireError('REFUSED', 'The entry is refused.');
      return length;
    }
    remind(id: number, time: number): void {
      this.setState({ ...this.state, reminder: { id, time } });
      this.setAlarm(time);
    }
    read(): Ledger {
      return this.state;
    }
    protected override alarm(): void {
      const { entries, reminder } = this.state;
      if (!reminder || host.date < reminder.time)
        world.fail(
          'an alarm rings at its time',
          `${host.name} rang ${this.id} early`,
          `ledger/${this.id}`,
        );
      else this.setState({ entries: [...entries, reminder.id] });
    }
  };
}

type Ledgers = Entities<InstanceType<ReturnType<typeof defineLedger>>>;

function leaseTimeoutOf(world: World): number {
  return world.limit('leaseTimeout', 1500, 6000, 0.4) ?? 6000;
}

/** The options that say where entities run, and for how long. */
export function placementOptions(world: World, { host }: ServerNode) {
  const { redis } = world;
  const leaseTimeout = leaseTimeoutOf(world);
  return {
    placement:
      redis && library.memoryPlacement(redis.placement, redis.dialFrom(host), { leaseTimeout }),
    rebalance: world.has('rebalance', 0.3),
    idleTimeout: world.limit('idleTimeout', 10, 5000, 0.6),
    maxLive: world.limit('maxLive', 3, 3),
  };
}

export function entities(world: World): Workload {
  if (!world.has('entities', 0.6)) return { configure: () => ({ requests: { enter: () => 0 } }) };
  const saved = new Map<string, Ledger>(LEDGERS.map((id) => [id, { entries: [] }]));
  /** For each ledger, the most entries that any answer has shown. */
  const confirmed = new Map<string, number>(LEDGERS.map((id) => [id, 0]));
  const changes = new Map<number, Change>();
  /**
   * The changes whose callers were told that they may have been made. One that was lost on its way
   * has its caller's node, since it may still overtake the read of any other.
   */
  const inDoubt = new Map<number, ServerNode | undefined>();
  const pending = new Set<{ text: string; host: { isAlive: boolean } }>();
  const running = new Map<ServerNode, { ledgers: Ledgers; shutdown(): Promise<unknown> }>();
  const faults = new StoreFaults(world, 'store');
  const leaseTimeout = leaseTimeoutOf(world);
  const fail = (check: string, ledger: string, detail: string): void =>
    world.fail(check, `ledger/${ledger} ${detail}`, `ledger/${ledger}`, 'store');

  const database = new Database(({ id: ledger, entity }) => {
    const { state = { entries: [] } } = JSON.parse(entity?.data ?? '{}') as { state?: Ledger };
    const before = saved.get(ledger)!.entries;
    const added = state.entries.slice(before.length);
    saved.set(ledger, state);
    world.log(
      `store > ledger/${ledger} has ${state.entries.length}: ${added.map((id) => `#${id}`).join(' ')}`,
    );
    if (!startsWith(state.entries, before)) fail('nothing saved is lost', ledger, 'lost an entry');
    if (new Set(state.entries).size < state.entries.length)
      fail('once means once', ledger, `has one of ${added} twice`);
    for (const id of added) checkRuledOut(id);
  });

  function checkRuledOut(id: number): void {
    const { ledger, ruledOutBy } = changes.get(id)!;
    if (ruledOutBy && saved.get(ledger)!.entries.includes(id))
      fail('an outcome tells the truth', ledger, `has #${id} in spite of ${ruledOutBy}`);
  }

  function ruleOut(id: number, why: string): void {
    changes.get(id)!.ruledOutBy = why;
    checkRuledOut(id);
  }

  /** Follows one call to its end. */
  function track<T>(
    host: ServerNode['host'],
    text: string,
    reply: PromiseLike<T>,
    onAnswer: (answer: T) => void,
    onError: (error: ActorwireError) => void = () => {},
  ): void {
    const call = { text, host };
    const settle = (outcome: string): void => {
      pending.delete(call);
      world.log(`${text}: ${outcome}`);
      world.count(`entity call ${outcome}`);
    };
    pending.add(call);
    world.log(text);
    reply.then(
      (answer) => (settle('answered'), onAnswer(answer)),
      (error) => (settle(error.code), world.report(text, error), onError(error)),
    );
  }

  function begin(ledger: string): number {
    const id = world.stamp();
    changes.set(id, { ledger });
    return id;
  }

  function onEntered(ledger: string, id: number, length: number): void {
    if (saved.get(ledger)!.entries[length - 1] !== id)
      fail('an answer is saved', ledger, `lacks #${id} at ${length}`);
    confirmed.set(ledger, Math.max(confirmed.get(ledger)!, length));
  }

  function call(node: ServerNode, random: Random): void {
    const { host } = node;
    const ledger = random.pick(LEDGERS);
    const entity = running.get(node)!.ledgers.get(ledger);
    const what = random.pick(['enter', 'enter', 'slowly', 'once', 'read', 'read', 'remind']);
    const text = `${node.name} ledger/${ledger} ${what}`;

    if (what === 'read') {
      const floor = confirmed.get(ledger)!;
      // An owner that Redis has forgotten goes on until it notices, or its lease ends.
      const { lostDataAt } = world.losses;
      const isStaleAllowed = lostDataAt > 0 && world.now < world.timeOf(lostDataAt) + leaseTimeout;
      const doubts = [...inDoubt].flatMap(([id, reader = node]) =>
        reader === node && changes.get(id)!.ledger === ledger ? [id] : [],
      );
      return track(host, `${text} #${world.stamp()}`, entity.ask('read'), ({ entries }) => {
        if (!startsWith(saved.get(ledger)!.entries, entries))
          fail('an answer is saved', ledger, `was read with ${entries.length} entries`);
        if (entries.length < floor && !isStaleAllowed)
          fail(
            'no state goes back',
            ledger,
            `was read with ${entries.length} entries after ${floor}`,
          );
        confirmed.set(ledger, Math.max(confirmed.get(ledger)!, entries.length));
        for (const id of doubts) {
          inDoubt.delete(id);
          if (!entries.includes(id)) ruleOut(id, 'a read that lacked it');
        }
      });
    }
    const id = begin(ledger);
    if (what === 'remind') {
      const time = host.date + random.scale(1, 10_000) - 5;
      return track(host, `${text} #${id}`, entity.ask('remind', id, time), () => {});
    }
    const onAnswer = (length: number): void => onEntered(ledger, id, length);
    if (what === 'once') {
      const repeat = (on: ServerNode): void => {
        if (on.state !== 'serving') return;
        const reply = running.get(on)!.ledgers.get(ledger).once(`key ${id}`).ask('enter', id);
        track(on.host, `${on.name} ledger/${ledger} once #${id}`, reply, onAnswer);
      };
      repeat(node);
      return void world.director.after(random.scale(1, 10_000), () => {
        const other = random.pick(world.nodes);
        other.host.after(0, () => repeat(other));
      });
    }
    const reply =
      what === 'enter'
        ? entity.ask('enter', id)
        : entity.ask('enterSlowly', id, random.scale(1, 1500), random.chance(0.3));
    track(host, `${text} #${id}`, reply, onAnswer, ({ code, cause }) => {
      const isOfStore = /commit|store/.test(String(cause));
      if (code === 'OUTCOME_UNKNOWN') inDoubt.set(id, isOfStore ? undefined : node);
      else if (code !== 'TIMEOUT') ruleOut(id, code);
    });
  }

  function checkWatch(watch: Watch): Checker {
    const { room } = watch.target;
    let shown = 0;
    return {
      message({ entries }: Ledger) {
        world.log(`${watch.name} shows ${entries.length}, ${watch.status}`);
        if (!startsWith(saved.get(room)!.entries, entries))
          watch.fail('an answer is saved', `shows ${entries.length} entries`);
        if (entries.length < shown && !world.isCluster)
          watch.fail('no state goes back', `shows ${entries.length} entries after ${shown}`);
        shown = entries.length;
      },
      *unsettled() {
        const { length } = saved.get(room)!.entries;
        if (shown !== length)
          yield [
            'nothing live stays wrong',
            `${watch.name} shows ${shown} of ${length}`,
            ...watch.about,
            'store',
          ];
      },
    };
  }

  for (const room of ROOMS) world.targets.push({ stream: 'ledger', room, check: checkWatch });

  return {
    configure(node) {
      const { ActorSystem, spawnEntities } = library;
      const LedgerEntity = defineLedger(world, node);
      const system = new ActorSystem();
      const ledgers = spawnEntities(system, 'ledger', () => new LedgerEntity(), {
        state: Ledger,
        initial: () => ({ entries: [] }),
        store: database.connect(faults.linkOf(node)),
        ...placementOptions(world, node),
      });
      system.errors$.subscribe((error) => world.report(`${node.name} system`, error));
      running.set(node, { ledgers, shutdown: () => system.shutdown() });
      return {
        streams: { ledger: { source: (id) => ledgers.get(id).watch() } },
        requests: {
          enter: ({ ledger, id }, { requestId }) =>
            ledgers.get(ledger).once(requestId).ask('enter', id),
        },
      };
    },

    serve(node) {
      const period = world.random.fork('entity rate').scale(200, 2000) * world.nodeCount;
      node.repeat('entities', period, (random) => {
        for (let left = random.chance(0.2) ? random.int(2, 6) : 1; left > 0; left--)
          call(node, random);
      });
      faults.strike(node);
    },

    close: (node) => running.get(node)?.shutdown().then(),

    open(tab) {
      tab.repeat('entries', 5000, (random) => {
        const ledger = random.pick(LEDGERS);
        const id = begin(ledger);
        track(
          tab.host,
          `${tab.name} ledger/${ledger} request #${id}`,
          tab.client.request('enter', { ledger, id }),
          (length) => onEntered(ledger, id, length),
          ({ code }) => code === 'UNAVAILABLE' && ruleOut(id, code),
        );
      });
    },

    rest: () => faults.heal(),

    *unsettled() {
      if (faults.lateWrites > 0) yield ['all recovers', 'a write has yet to land'];
      for (const { text, host } of pending)
        if (host.isAlive) yield ['every request settles', text, text, 'store'];
      for (const [ledger, { reminder }] of saved) {
        if (reminder)
          yield [
            'an alarm rings',
            `ledger/${ledger} waits for #${reminder.id}`,
            `ledger/${ledger}`,
          ];
      }
    },

    *leftovers() {
      for (const { text, host } of pending) if (host.isAlive) yield `${text} is not settled`;
    },
  };
}

function startsWith(all: readonly number[], start: readonly number[]): boolean {
  return start.every((id, index) => all[index] === id);
}
