/*
 * Live queries over a table that outside writers and requests change. `page` gives its rows as a list,
 * `found` as states by key, and `first` as one state. Runs are slow, fail, hang and refuse now and then.
 */
import { Observable, type Subscriber } from 'rxjs';
import type { Message } from '../contract.js';
import { library } from '../engine/library.js';
import type { Random } from '../engine/random.js';
import { limitsOf, type ServerNode } from '../node.js';
import type { Tab } from '../tab.js';
import { Tables } from '../tables.js';
import { ROOMS, type Checker, type Watch } from '../watch.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';
import { isSameList, ListChecker, textOf, type ListHistory, type Rows } from './list-history.js';

const STREAMS = ['page', 'found', 'first'] as const;
type Stream = (typeof STREAMS)[number];

/** An answer waits a second for the caller's queries. A host's clock can be a little ahead. */
const OWN_WRITE_WAIT = 950;

interface QueryChecker extends Checker {
  hasReached(id: number): boolean;
}

/** One call of a query, until it settles or is aborted. */
interface Run {
  readonly node: ServerNode;
  readonly subject: string;
}

export function queries(world: World): Workload {
  if (!world.has('queries', 0.45)) return { configure: () => ({ requests: { write: () => 0 } }) };
  const tables = new Tables(world);
  const runs = new Set<Run>();
  const refused = new Set<string>();
  const checkers = new WeakMap<Watch, QueryChecker>();
  const writes = new Set<Tab>();
  /** The subscribers of the Observable in `on`. */
  const signals = new Map<Subscriber<void>, ServerNode>();
  const maxQueryRuns = world.limit('maxQueryRuns', 1, 2, 0.4) ?? 4;
  let pendingCommits = 0;

  function check(stream: Stream, watch: Watch): Checker {
    const history = tables.rooms.get(watch.target.room)!;
    // Another node's result can be older, but it is not live before it has caught up.
    const checker: QueryChecker =
      stream === 'page'
        ? new ListChecker(world, watch, history, (_, hasReconnected) => hasReconnected)
        : checkStates(world, watch, history, stream);
    let hasBeenLiveOn = 0;
    checker.live = () => {
      if (hasBeenLiveOn === watch.tab.connections) return;
      hasBeenLiveOn = watch.tab.connections;
      if (!checker.hasReached(Math.max(watch.startedAt, watch.tab.dialledAt)))
        watch.fail('a new watcher misses no write', 'is live with an older result');
    };
    checkers.set(watch, checker);
    return checker;
  }

  for (const stream of STREAMS.filter((name) => name === 'page' || world.has(name, 0.4))) {
    for (const room of ROOMS) {
      const target = { stream, room, check: (watch: Watch) => check(stream, watch) };
      const throttle = world.limit('throttle', 50, 3000, 0.5);
      world.targets.push(target, ...(throttle ? [{ ...target, throttle }] : []));
    }
  }

  async function runQuery(node: ServerNode, stream: Stream, room: string, signal: AbortSignal) {
    const { host } = node;
    const { random } = host;
    const run = { node, subject: `${stream}/${room}` };
    const own = [...runs].filter((other) => other.node === node);
    if (own.length >= maxQueryRuns || own.some(({ subject }) => subject === run.subject))
      world.fail('runs are bounded', `${node.name} runs ${run.subject} too`, `${node.name} >`);
    runs.add(run);
    signal.addEventListener('abort', () => runs.delete(run));
    const fails = world.isBusy && world.has('query-failures') && random.chance(0.15);
    const fate = fails ? random.pick(['UNAVAILABLE', '', '', '', 'hang', 'NOT_FOUND']) : 'done';
    world.log(`${node.name} > ${run.subject} runs${fails ? `, and fails ${fate}` : ''}`);
    world.count(`query ${fate || 'thrown'}`);
    const { rows } = await tables.run(host, () => tables.rooms.get(room)!.last);
    if (fate === 'hang' && limitsOf(world).requestTimeout) await new Promise(() => {});
    if (world.isBusy && world.has('slow-queries', 0.4)) await host.sleep(random.scale(1, 4000));
    runs.delete(run);
    if (fate === 'done') return rows;
    if (fate === 'NOT_FOUND') refused.add(run.subject);
    throw /^[A-Z]/.test(fate) ? new library.ActorwireError(fate, 'No.') : new Error('No.');
  }

  function write(tab: Tab, random: Random): void {
    const room = random.pick(ROOMS);
    const onAnswer = (id: number): void => {
      world.log(`${tab.name} is answered for its write to ${room}`);
      // A node that is closing sends no new result, and the connection ends after the answer.
      if (world.now - world.timeOf(id) > OWN_WRITE_WAIT || tab.node?.state !== 'serving') return;
      for (const watch of tab.watches.values()) {
        if (watch.hasEnded || watch.status !== 'live' || watch.target.room !== room) continue;
        if (checkers.get(watch)?.hasReached(id) === false)
          watch.fail('a user sees their own write', `lacks version ${id}`);
      }
    };
    const settle = (): void => void writes.delete(tab);
    writes.add(tab);
    tab.client
      .request('write', room)
      .subscribe({ next: onAnswer, error: settle, complete: settle });
  }

  const random = world.random.fork('writers');
  world.repeat(world.director, random, random.scale(300, 6000), () => {
    const room = random.pick(ROOMS);
    pendingCommits++;
    world.director.after(random.chance(0.1) ? random.scale(100, 8000) : 0, () => {
      pendingCommits--;
      tables.commit(room);
    });
  });
  if (world.has('pruning', 0.3)) world.repeat(world.director, random, 5000, () => tables.prune());

  return {
    configure(node) {
      const { host } = node;
      const changes = library.changesOf<{ rows: { scope: string } }>(
        [{ name: 'rows', scope: 'room' }],
        tables.logFor(host),
      );
      const signal$ = new Observable<void>((subscriber) => {
        signals.set(subscriber, node);
        return () => signals.delete(subscriber);
      });
      const rulesOf = <T>(stream: Stream, shape: (rows: Rows) => T) => ({
        query: (room: string, { signal }: { signal: AbortSignal }) =>
          runQuery(node, stream, room, signal).then(shape),
        on: (room: string) => [changes.of('rows', stream === 'first' ? undefined : room), signal$],
        every: world.limit('every', 500, 10_000, 0.1),
        linger: world.limit('linger', 1, 15_000),
      });
      return {
        maxQueryRuns,
        streams: {
          page: rulesOf('page', (rows) => rows),
          found: rulesOf('found', (rows) => rows),
          first: rulesOf('first', (rows) => rows[0]),
        },
        requests: { write: (room) => tables.run(host, () => tables.commit(room)) },
      };
    },

    serve(node) {
      if (world.has('log-outages', 0.4))
        node.repeat('log outages', 12_000, (random) => {
          tables.outages.add(node.host);
          world.log(`! ${node.name} cannot read the log of changes`);
          world.director.after(random.scale(50, 10_000), () => {
            if (tables.outages.delete(node.host))
              world.log(`! ${node.name} can read the log again`);
          });
        });
      if (world.has('signals', 0.4))
        node.repeat('signals', 3000, (random) => {
          const own = [...signals.keys()].filter((one) => signals.get(one) === node);
          const fails = random.chance(0.4);
          world.log(`${fails ? '! ' : ''}${node.name} signal ${fails ? 'fails' : 'emits'}`);
          for (const one of own)
            if (fails) one.error(new Error('No.'));
            else one.next();
        });
    },

    open(tab) {
      const period = world.random.fork('write rate').scale(1000, 10_000);
      tab.repeat('writes', period, (random) => writes.has(tab) || write(tab, random));
    },

    explains: ({ subject }, { code }) => code === 'NOT_FOUND' && refused.has(subject),

    rest: () => tables.outages.clear(),

    *unsettled() {
      if (pendingCommits > 0) yield ['all recovers', 'a transaction has yet to commit'];
      for (const { name, host } of writes)
        if (host.isAlive) yield ['every request settles', `a write of ${name}`, name];
    },

    *leftovers() {
      for (const { node, subject } of runs)
        if (node.state === 'closed') yield `${node.name} never aborted a run of ${subject}`;
      for (const node of signals.values())
        if (node.state === 'closed') yield `${node.name} still listens to an Observable`;
    },
  };
}

/** States arrive key by key, so a client may show a mixture of two results for a while. */
function checkStates(
  world: World,
  watch: Watch,
  history: ListHistory,
  stream: Stream,
): QueryChecker {
  let shown: Rows = [];
  const resultOf = (rows: Rows): Rows => (stream === 'first' ? rows.slice(0, 1) : rows);
  const rowOf = (rows: Rows, key: string): Rows => rows.filter((row) => row.key === key);
  const hasReached = (id: number): boolean => {
    const { versions } = history;
    const since = versions.slice(versions.findLastIndex((version) => version.id <= id));
    const results = since.map(({ rows }) => resultOf(rows));
    return [...shown, ...results[0]!].every(({ key }) =>
      results.some((result) => isSameList(rowOf(result, key), rowOf(shown, key))),
    );
  };
  return {
    hasReached,
    message: ({ id }: Message) => watch.delivered(id),
    latest(latest: ReadonlyMap<string, Message> | Message | undefined) {
      shown = latest instanceof Map ? [...latest.values()] : latest ? [latest as Message] : [];
      world.log(`${watch.name} shows ${textOf(shown)}`);
    },
    *unsettled() {
      if (hasReached(history.last.id)) return;
      const detail = `${watch.name} shows ${textOf(shown)}, not ${textOf(history.last.rows)}`;
      yield ['nothing live stays wrong', detail, ...watch.about];
    },
  };
}
