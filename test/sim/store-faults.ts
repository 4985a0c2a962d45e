/* The way from each node to one database of entities, with the faults that the seed gives it. */
import { library } from './engine/library.js';
import type { ServerNode } from './node.js';
import type { Fate, StoreLink } from './store.js';
import type { World } from './world.js';

const FAULTS: Fate[] = ['refused', 'unconfirmed', 'lost', 'late', 'hung', 'silent'];

export class StoreFaults {
  readonly #outages = new Map<ServerNode, Fate>();
  readonly #faults: Fate[];
  /** How many commits have failed and have yet to reach the database. */
  lateWrites = 0;

  constructor(
    private readonly world: World,
    private readonly name: string,
  ) {
    this.#faults = FAULTS.filter((fate) => world.has(`store-${fate}`, 0.4));
  }

  linkOf(node: ServerNode): StoreLink {
    const { world, name } = this;
    const { host } = node;
    const random = host.random.fork(name);
    const usual = world.random.fork('store latency').scale(1, 100);
    const delay = (): number =>
      world.isBusy && world.has('store-slow') && random.chance(0.05)
        ? random.scale(100, 4000)
        : usual * random.next();
    return {
      fate: (operation) => {
        const mayFail = world.isBusy && this.#faults.length > 0;
        const isFault = mayFail && random.chance(operation === 'save' ? 0.1 : 0.02);
        const fate = this.#outages.get(node) ?? (isFault ? random.pick(this.#faults) : 'done');
        if (fate !== 'done') world.log(`${node.name} ${name} ${operation} is ${fate}`);
        if (operation === 'save') world.count(`commit ${fate}`);
        return fate;
      },
      send: (task, isLate) => {
        if (isLate) this.lateWrites++;
        world.director.after(isLate ? random.scale(10, 15_000) : delay(), () => {
          if (isLate) this.lateWrites--;
          // With no placement, a process cannot learn of what another writes after it has read.
          if (world.isCluster || !node.hasEnded) task();
        });
      },
      answer: (task) => void host.after(delay(), task),
      outcomeUnknown: () =>
        new library.ActorwireError('OUTCOME_UNKNOWN', 'No commit was confirmed.'),
    };
  }

  /** Takes the database away from a node now and then. */
  strike(node: ServerNode): void {
    const { world, name } = this;
    if (!world.has('store-outages', 0.4)) return;
    node.repeat(`${name} outages`, 20_000, (random) => {
      this.#outages.set(node, random.pick(['refused', 'hung']));
      world.log(`! ${node.name} loses its ${name}`);
      world.director.after(random.scale(100, 15_000), () => {
        if (this.#outages.delete(node)) world.log(`! ${node.name} has its ${name} again`);
      });
    });
  }

  heal(): void {
    this.#outages.clear();
  }
}
