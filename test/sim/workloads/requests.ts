/* Requests of every shape: quick, slow, failing, endless, streamed, cancelled and timed out. */
import { Observable } from 'rxjs';
import { Job } from '../contract.js';
import type { Random } from '../engine/random.js';
import { limitsOf, type ServerNode } from '../node.js';
import type { Tab } from '../tab.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';

interface Call {
  readonly job: Job;
  readonly tab: Tab;
  readonly timeout: number | undefined;
  /** The code that it failed with, or `answered` or `cancelled`. */
  outcome?: string;
  ranOn?: ServerNode;
  /** Whether its handler has yet to end or be aborted. */
  isRunning: boolean;
}

const NEVER_RAN = ['INVALID', 'TOO_LARGE'];

export function requests(world: World): Workload {
  const calls = new Map<number, Call>();
  const limits = limitsOf(world);
  const fail = (check: string, { job, tab }: Call, what: string): void =>
    world.fail(check, `request #${job.id} (${job.kind}) of ${tab.name} ${what}`, tab.name);
  const valueOf = ({ id, size }: Job, index: number) => ({ id, index, text: 'x'.repeat(size) });

  /** Whether the manual allows this outcome, given what the handler does and what the run has done. */
  function isExplained({ job, tab, timeout, ranOn }: Call, code: string): boolean {
    const mayHaveWaited =
      !!world.features.get('offlineTimeout') || world.now - world.timeOf(job.id) > 60_000;
    switch (code) {
      case 'answered':
        return !['refuse', 'throw', 'hang'].includes(job.kind);
      case 'REFUSED':
        return job.kind === 'refuse';
      case 'REMOTE':
        return job.kind === 'throw';
      case 'TIMEOUT':
        return !!timeout || job.kind === 'hang' || !!limits.requestTimeout || mayHaveWaited;
      case 'OVERLOADED':
        return (
          !!(limits.maxRequests ?? limits.maxReplyBytes) || !!world.features.get('client.maxQueued')
        );
      case 'OUTCOME_UNKNOWN':
        return tab.sessions > 1 || tab.node?.state !== 'serving' || mayHaveWaited || tab.hasEnded;
      case 'CLOSED':
        return tab.hasEnded || (!!ranOn && ranOn.state !== 'serving');
      case 'UNAUTHORIZED':
        return tab.hasEnded;
      default:
        return code === 'cancelled';
    }
  }

  function ask(tab: Tab, random: Random): void {
    const kind = random.pick(Job.shape.kind.options);
    const isStreamed = kind === 'iterable' || kind === 'observable';
    const job = {
      id: world.stamp(),
      kind,
      delay: random.chance(0.4) ? 0 : random.scale(1, 3000),
      count: isStreamed ? random.scale(1, random.chance(0.03) ? 700 : 12) : 1,
      size: world.textLength(random) >> (isStreamed ? 3 : 0),
    };
    const timeout = random.chance(kind === 'hang' ? 0.8 : 0.1) ? random.scale(1, 5000) : undefined;
    const call: Call = { job, tab, timeout, isRunning: false };
    let values = 0;
    const settle = (outcome: string): void => {
      if (call.outcome) return;
      call.outcome = outcome;
      world.log(`${tab.name} request #${job.id}: ${outcome}`);
      world.count(`request ${outcome}`);
      if (!isExplained(call, outcome) || (call.ranOn && NEVER_RAN.includes(outcome)))
        fail('an outcome tells the truth', call, `got ${outcome}`);
      if (outcome === 'answered' && values !== job.count)
        fail('an answer comes whole', call, `got ${values} of ${job.count} values`);
    };
    calls.set(job.id, call);
    world.log(`${tab.name} asks #${job.id} (${kind})`);
    const reply = tab.client.request('job', job);
    const subscription = (timeout ? reply.with({ timeout }) : reply).subscribe({
      next({ id, index }) {
        if (id !== job.id || index !== values++)
          fail('an answer comes whole', call, `got value ${index} of #${id}`);
      },
      complete: () => settle('answered'),
      error: ({ code }) => settle(code),
    });
    if (random.chance(0.1) || (kind === 'hang' && !timeout && !limits.requestTimeout))
      tab.host.after(random.scale(1, 5000), () => {
        subscription.unsubscribe();
        settle('cancelled');
      });
  }

  return {
    configure(node) {
      const { host } = node;
      const lastOf = new Map<Tab, number>();
      const pause = (job: Job, index: number): number =>
        index % 5 === 0 && index < 20 ? job.delay : 0;
      return {
        requests: {
          job(job, { signal, error }) {
            const call = calls.get(job.id)!;
            world.log(`${node.name} runs request #${job.id} of ${call.tab.name}`);
            if (call.ranOn || job.id < (lastOf.get(call.tab) ?? 0))
              fail('requests run once and in order', call, 'ran again or late');
            lastOf.set(call.tab, job.id);
            Object.assign(call, { ranOn: node, isRunning: true });
            const end = (): void => void (call.isRunning = false);
            signal.addEventListener('abort', end);

            if (job.kind === 'hang') return new Promise<never>(() => {});
            if (job.kind === 'iterable')
              return (async function* () {
                for (let index = 0; index < job.count; index++) {
                  if (pause(job, index)) await host.sleep(job.delay);
                  yield valueOf(job, index);
                }
                end();
              })();
            if (job.kind === 'observable')
              return new Observable<ReturnType<typeof valueOf>>((subscriber) => {
                for (let index = 0; index < job.count; index++)
                  subscriber.next(valueOf(job, index));
                subscriber.add(end);
                return host.after(job.delay, () => subscriber.complete());
              });
            const answer = () => {
              end();
              if (job.kind === 'refuse') throw error('REFUSED', job.id);
              if (job.kind === 'throw') throw new Error('The job has failed.');
              return valueOf(job, 0);
            };
            return job.delay ? host.sleep(job.delay).then(answer) : answer();
          },
        },
      };
    },

    open(tab) {
      if (!world.has('requests')) return;
      tab.repeat('requests', world.random.fork('request rate').scale(700, 5000), (random) => {
        for (let left = random.chance(0.05) ? random.int(2, 15) : 1; left > 0; left--)
          ask(tab, random);
      });
    },

    *unsettled() {
      for (const { job, tab, outcome, isRunning, ranOn } of calls.values()) {
        const detail = (): string => `request #${job.id} (${job.kind}) of ${tab.name}`;
        if (!outcome && tab.host.isAlive) yield ['every request settles', detail(), tab.name];
        // A session that its client has left behind keeps its handlers until it expires.
        const isAttended = ranOn === tab.node && !tab.hasEnded && tab.peerIds.size === 1;
        if (isRunning && isAttended && !ranOn?.hasEnded)
          yield ['a cancelled handler is aborted', detail(), tab.name];
      }
    },

    *leftovers() {
      for (const { job, isRunning, ranOn } of calls.values()) {
        if (isRunning && ranOn?.state === 'closed')
          yield `${ranOn.name} still runs request #${job.id}`;
      }
    },
  };
}
