/*
 * Streams with a source. `ticks` makes events of its own. `rows` loads a table and leaves the changes
 * to broadcasts, or follows the table itself. Both are slow, fail and refuse now and then.
 */
import { Observable, type Subscriber } from 'rxjs';
import { SOURCED, type Message } from '../contract.js';
import { library } from '../engine/library.js';
import type { Random } from '../engine/random.js';
import { limitsOf, type ServerNode } from '../node.js';
import { ROOMS, type Watch } from '../watch.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';
import { EventChecker, EventLog } from './event-log.js';
import { StateChecker, StateTable, type SourceRules } from './state-table.js';

/** One call of a source, until it is cancelled or fails. */
interface Run {
  readonly node: ServerNode;
  readonly subject: string;
  readonly subscriber: Subscriber<Message>;
  readonly signal: AbortSignal;
  /** Gives the next event, for a run of `ticks`. */
  tick?(random: Random): void;
}

export function sources(world: World): Workload {
  const hasTicks = world.has('ticks');
  const hasRows = world.has('rows');
  const logs = new Map(ROOMS.map((room) => [room, new EventLog()]));
  const tables = new Map(ROOMS.map((room) => [room, new StateTable()]));
  /** The source of room `a` follows its table. The changes to that of room `b` are broadcast. */
  const isFollowed = (room: string): boolean => room === 'a';
  const runs = new Set<Run>();
  const endedRuns: Run[] = [];
  const refusedAt = new Map<string, number>();
  const runsOn = (node: ServerNode): Run[] => [...runs].filter((run) => run.node === node);

  /** The node that broadcast each version of room `b`, and when each node last loaded that room. */
  const publishers = new Map<number, ServerNode>();
  const loadedAt = new Map<ServerNode | undefined, number>();
  const rulesFor = (watch: Watch, room: string): SourceRules => ({
    // Each node runs a source of its own, and one may be behind another.
    eraOf: () => watch.tab.node,
    // A load can be ahead of the broadcasts that its node has read. One of another node that is under
    // way then passes for newer, and a key that a restarted load lacks goes back to its last broadcast.
    mayBeOvertaken(id) {
      const { node } = watch.tab;
      const load = loadedAt.get(node) ?? 0;
      const isOvertaken = id < load && (publishers.get(id) !== node || load > watch.liveAt);
      return !isFollowed(room) && (isOvertaken || id < world.losses.lostDataAt);
    },
  });

  for (const room of ROOMS) {
    if (hasTicks)
      world.targets.push({
        stream: 'ticks',
        room,
        check: (watch) => new EventChecker(watch, logs.get(room)!, () => world.stamp()),
      });
    if (hasRows)
      world.targets.push({
        stream: 'rows',
        room,
        check(watch) {
          const checker = new StateChecker(world, watch, tables.get(room)!, rulesFor(watch, room));
          // The table of room `a` has this key from the start, and never loses it.
          const live = (): void => {
            if (isFollowed(room) && !checker.shows('k0'))
              watch.fail('a live stream has loaded', 'lacks "k0"');
          };
          return Object.assign(checker, { live });
        },
      });
  }

  function source(node: ServerNode, stream: string, start: (run: Run, room: string) => void) {
    return (room: string, { signal }: { signal: AbortSignal }) =>
      new Observable<Message>((subscriber) => {
        const run = { node, subject: `${stream}/${room}`, subscriber, signal };
        if (runsOn(node).some(({ subject }) => subject === run.subject))
          world.fail(
            'a source runs once on a node',
            `${node.name} runs ${run.subject} twice`,
            node.name,
          );
        world.log(`${node.name} > ${run.subject} starts`);
        runs.add(run);
        start(run, room);
        return () => {
          world.log(`${node.name} > ${run.subject} ends`);
          runs.delete(run);
          endedRuns.push(run);
        };
      });
  }

  function startTicks(run: Run, room: string): void {
    const log = logs.get(room)!;
    const { node } = run;
    const lane = log.addLane({
      mayBeUnpublished: () => node.state !== 'serving',
      feeds: (watch) => watch.tab.node === node && runs.has(run),
    });
    run.tick = (random) => {
      const message = world.message(random);
      log.add(lane, message);
      world.log(`${node.name} > ${run.subject} #${message.id}`);
      run.subscriber.next(message);
    };
  }

  /** The runs that have loaded their table and follow it. */
  const followers = new Set<Run>();

  function startRows(run: Run, room: string): void {
    const { host } = run.node;
    const table = tables.get(room)!;
    const rowsAtStart = table.current();
    if (!isFollowed(room)) loadedAt.set(run.node, world.stamp());
    const load = (): void => {
      if (run.subscriber.closed) return;
      const rows = isFollowed(room) ? table.current() : rowsAtStart;
      world.log(`${host.name} > ${run.subject} loads ${rows.map(({ id }) => `#${id}`).join(' ')}`);
      for (const row of rows) run.subscriber.next(row);
      if (!isFollowed(room) || rows.length === 0) return run.subscriber.complete();
      followers.add(run);
      run.subscriber.add(() => followers.delete(run));
    };
    if (world.has('slow-load') && host.random.chance(0.7))
      host.after(host.random.scale(1, 3000), load);
    else load();
  }

  function change(room: string, key: string, random: Random, mayBeLost = (_id: number) => false) {
    const isRetired = !isFollowed(room) && random.chance(0.2);
    const message = isRetired ? undefined : world.message(random, key);
    const id = message?.id ?? world.stamp();
    const commit = (): void => {
      tables.get(room)!.add(key, { id, message, mayBeLost: () => mayBeLost(id) });
      world.log(`table > rows/${room} "${key}" #${id}${message ? '' : ' retired'}`);
    };
    return { id, message, commit };
  }

  if (hasRows) {
    const random = world.random.fork('rows');
    change('a', 'k0', random).commit();
    world.repeat(world.director, random, random.scale(300, 3000), () => {
      const { message, commit } = change('a', `k${random.int(0, 3)}`, random);
      commit();
      for (const { node, subscriber } of followers)
        node.host.after(1, () => subscriber.next(message!));
    });
  }

  return {
    configure: (node) => ({
      streams: {
        ticks: { source: source(node, 'ticks', startTicks) },
        rows: { source: source(node, 'rows', startRows) },
      },
    }),

    serve(node, server) {
      if (hasTicks)
        node.repeat('ticks', 400, (random) => runsOn(node).forEach((run) => run.tick?.(random)));
      if (hasRows)
        node.repeat('rows', 1000, (random) => {
          const key = `k${random.int(0, 2) * world.nodeCount + node.index}`;
          const { id, message, commit } = change('b', key, random, (id) =>
            world.losses.mayBeMissing(node, id),
          );
          publishers.set(id, node);
          const rows = server.stream('rows', 'b');
          if (node.tryTo(() => (message ? rows.broadcast(message) : rows.retire(key)))) commit();
        });
      if (world.has('source-failures', 0.7))
        node.repeat('source failures', 4000, (random) => {
          const run = random.pick(runsOn(node)) as Run | undefined;
          if (!run) return;
          const code = random.pick(['UNAVAILABLE', 'TIMEOUT', '', '', 'NOT_FOUND']);
          world.log(`${node.name} > ${run.subject} fails ${code}`);
          if (code === 'NOT_FOUND') refusedAt.set(run.subject, world.now);
          const { ActorwireError } = library;
          run.subscriber.error(code ? new ActorwireError(code, 'No.') : new Error('No.'));
        });
    },

    ended(node) {
      if (node.state === 'crashed') for (const run of runsOn(node)) runs.delete(run);
    },

    explains({ subject, target }, { code }) {
      if (code === 'NOT_FOUND') return refusedAt.has(subject);
      const hasSource = SOURCED.includes(target.stream);
      return code === 'OVERLOADED' && hasSource && !!limitsOf(world).maxSources;
    },

    *unsettled() {
      for (const { node, subject } of runs) {
        const isWatched = world.tabs.some(
          (tab) =>
            tab.node === node && [...tab.watches.values()].some((w) => w.subject === subject),
        );
        if (!isWatched)
          yield ['a source stops with its last watcher', `${node.name} runs ${subject}`, subject];
      }
    },

    *leftovers() {
      for (const { node, subject } of runs)
        yield `${node.name} still runs the source of ${subject}`;
      for (const { node, subject, signal } of endedRuns) {
        if (node.state === 'closed' && !signal.aborted)
          yield `${node.name} never aborted the signal of a run of ${subject}`;
      }
    },
  };
}
