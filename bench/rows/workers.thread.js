import { parentPort, workerData } from 'node:worker_threads';
import { Actor } from 'actorwire';
import { serveActor } from 'actorwire/node';
import { churn } from './workers.job.js';

class Churner extends Actor {
  churn(seed, steps) {
    return churn(seed, steps);
  }
}

if (workerData === 'actorwire') serveActor(() => new Churner());
else parentPort.on('message', (job) => parentPort.postMessage(churn(...job)));
