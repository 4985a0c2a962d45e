import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { ActorSystem } from 'actorwire';
import { spawnWorker } from 'actorwire/node';
import { check } from '../lib/check.js';
import { perSecond } from '../lib/timing.js';
import { churn } from './workers.job.js';

const SEEDS = [1, 2, 3, 4, 5];

// Each gives a function from a list of jobs to their answers.
const POOLS = {
  actorwire(createWorker, size) {
    const pool = spawnWorker(new ActorSystem(), createWorker, { size });
    return (jobs) => Promise.all(jobs.map((job) => pool.ask('churn', ...job)));
  },

  bare(createWorker, size) {
    const workers = Array.from({ length: size }, createWorker);
    return async (jobs) => {
      const answers = [];
      const waiting = jobs.entries();
      const work = async (worker) => {
        for (const [index, job] of waiting) {
          worker.postMessage(job);
          [answers[index]] = await once(worker, 'message');
        }
      };
      await Promise.all(workers.map(work));
      return answers;
    };
  },
};

export function run(kind, workers, { jobs: count, steps, ...timing }) {
  const thread = new URL('workers.thread.js', import.meta.url);
  const runAll = POOLS[kind](() => new Worker(thread, { workerData: kind, execArgv: [] }), workers);
  const expected = new Map(SEEDS.map((seed) => [seed, churn(seed, steps)]));
  const jobs = Array.from({ length: count }, (_, index) => [SEEDS[index % SEEDS.length], steps]);
  return perSecond(timing, async () => {
    const answers = await runAll(jobs);
    jobs.forEach(([seed], index) => check('Answer', answers[index], expected.get(seed)));
    return count;
  });
}
