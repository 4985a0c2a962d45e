/* One run: rounds of work and faults, each followed by a rest in which all must come right, and then a close. */
import { Faults } from './faults.js';
import { ServerNode } from './node.js';
import { Tab } from './tab.js';
import type { Complaint, Workload } from './workload.js';
import { access } from './workloads/access.js';
import { backplane } from './workloads/backplane.js';
import { commands } from './workloads/commands.js';
import { entities } from './workloads/entities.js';
import { events } from './workloads/events.js';
import { health } from './workloads/health.js';
import { lists } from './workloads/lists.js';
import { queries } from './workloads/queries.js';
import { requests } from './workloads/requests.js';
import { sources } from './workloads/sources.js';
import { states } from './workloads/states.js';
import { transfers } from './workloads/transfers.js';
import { World, type RunOptions } from './world.js';

const WORKLOADS: ((world: World) => Workload)[] = [
  backplane,
  health,
  access,
  events,
  states,
  lists,
  sources,
  queries,
  commands,
  requests,
  entities,
  transfers,
];

/** How many seconds of work and faults a run has, over all its rounds. */
const BUSY_SECONDS = 60;
/** How long recovery may take. A silent link takes longest: 45 s to notice, and twice that the next time. */
const MAX_REST_SECONDS = 400;
const MAX_CLOSE_SECONDS = 60;
/** A run of more events than this has a loop that never waits. */
const MAX_STEPS = 500_000;

export async function simulate(seed: number, options: RunOptions = {}): Promise<World> {
  const world = new World(seed, options);
  const onError = (error: unknown): void =>
    world.fail('nothing crashes a process', (error as Error)?.stack ?? String(error), '');
  process.on('uncaughtException', onError).on('unhandledRejection', onError);
  world.director.after(0, () => void direct(world).then(() => world.scheduler.stop()));
  const hasEnded = await world.scheduler.run(MAX_STEPS);
  if (!hasEnded) world.fail('nothing spins', `${MAX_STEPS} events were not enough`, '');
  process.off('uncaughtException', onError).off('unhandledRejection', onError);
  return world;
}

async function direct(world: World): Promise<void> {
  const { director, workloads, nodes, tabs } = world;
  const random = world.random.fork('run');
  workloads.push(...WORKLOADS.map((workload) => workload(world)));
  const faults = new Faults(world);
  for (let index = 0; index < world.nodeCount; index++) nodes.push(new ServerNode(world, index));
  for (let index = 0, count = random.int(2, 4); index < count; index++)
    tabs.push(new Tab(world, index));

  const passSecond = async (): Promise<void> => {
    await director.sleep(1000);
    faults.replaceEnded();
    for (const workload of workloads) workload.poll?.();
  };
  const firstComplaint = (): Complaint | undefined => {
    for (const workload of workloads) for (const one of workload.unsettled?.() ?? []) return one;
    return undefined;
  };

  // Later work would paper over what a fault has left wrong, so work and faults stop together.
  const rounds = random.int(1, 4);
  for (let round = 0; round < rounds; round++) {
    world.log('! work and faults begin');
    world.beginWork();
    for (let second = 0; second < BUSY_SECONDS / rounds; second++) await passSecond();
    world.log('! work and faults end');
    world.isBusy = false;
    faults.heal();
    for (const workload of workloads) workload.rest?.();
    for (let second = 0, calm = 0; calm < 2; second++) {
      await passSecond();
      const complaint = firstComplaint();
      calm = complaint ? 0 : calm + 1;
      if (complaint && second >= MAX_REST_SECONDS) return world.fail(...complaint);
    }
  }

  world.log('! everything closes');
  for (const one of [...tabs, ...nodes]) director.after(random.int(0, 100), () => one.close());
  for (let second = 0; second < 3 || !nodes.every(({ hasEnded }) => hasEnded); second++) {
    if (second > MAX_CLOSE_SECONDS) return world.fail('close ends', 'a node is still closing', 'n');
    await director.sleep(1000);
  }
  const left = workloads.flatMap((workload) => [...(workload.leftovers?.() ?? [])]);
  if (left.length > 0)
    world.fail('nothing is left after close', left.join('; '), left[0]!.split(' ')[0]!);
}
