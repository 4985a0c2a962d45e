import { check } from '../lib/check.js';
import { memory } from '../lib/meter.js';
import { perSecond } from '../lib/timing.js';

// A counter in each library. `ask` adds, and gives the total once all earlier mail is handled.
const LIBRARIES = {
  async actorwire() {
    const { Actor, ActorSystem } = await import('actorwire');
    class Counter extends Actor {
      #total = 0;
      add(n) {
        return (this.#total += n);
      }
    }
    const system = new ActorSystem();
    return {
      spawn: () => system.spawn(() => new Counter()),
      tell: (counter, n) => counter.tell('add', n),
      ask: (counter, n) => counter.ask('add', n),
    };
  },

  async XState() {
    const { createActor, fromTransition } = await import('xstate');
    const logic = fromTransition((total, event) => total + event.n, 0);
    const tell = (counter, n) => counter.send({ type: 'add', n });
    return {
      spawn: () => createActor(logic).start(),
      tell,
      ask(counter, n) {
        tell(counter, n);
        return counter.getSnapshot().context;
      },
    };
  },

  'a bare queue': () => import('./actors.bare.js'),

  async nact() {
    const { dispatch, query, spawn, start } = (await import('nact')).default;
    const system = start();
    const add = (total = 0, { n, sender }) => {
      dispatch(sender, total + n);
      return total + n;
    };
    return {
      spawn: () => spawn(system, add),
      ask: (counter, n) => query(counter, (sender) => ({ n, sender }), 10_000),
    };
  },
};

export async function tell(contender, { batch, ...timing }) {
  const { spawn, tell, ask } = await LIBRARIES[contender]();
  const counter = spawn();
  let total = 0;
  return perSecond(timing, async () => {
    for (let sent = 0; sent < batch; sent++) tell(counter, 1);
    check('Total', await ask(counter, 0), (total += batch));
    return batch;
  });
}

export async function ask(contender, timing) {
  const { spawn, ask } = await LIBRARIES[contender]();
  const counter = spawn();
  let total = 0;
  return perSecond(timing, async () => {
    for (let asked = 0; asked < 1000; asked++) check('Total', await ask(counter, 1), ++total);
    return 1000;
  });
}

/** Queues `batch` asks at once. */
export async function askBacklog(contender, { batch, ...timing }) {
  const { spawn, ask } = await LIBRARIES[contender]();
  const counter = spawn();
  let total = 0;
  return perSecond(timing, async () => {
    const totals = await Promise.all(Array.from({ length: batch }, () => ask(counter, 1)));
    for (const answer of totals) check('Total', answer, ++total);
    return batch;
  });
}

export async function idle(contender, { actors }) {
  const { spawn, ask } = await LIBRARIES[contender]();
  const counters = new Array(actors).fill(null);
  await ask(spawn(), 1);
  const before = await memory();
  // Each has handled a message, so what an actor allocates on first use is counted.
  for (let index = 0; index < actors; index++) {
    counters[index] = spawn();
    check('Total', await ask(counters[index], index), index);
  }
  const after = await memory();
  for (const [index, counter] of counters.entries()) check('Total', await ask(counter, 0), index);
  return (after.heapUsed - before.heapUsed) / actors;
}
