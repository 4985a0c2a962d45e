import { Actor, ActorSystem, type SupervisionDirective } from 'actorwire';
import fc from 'fast-check';
import { defer } from 'rxjs';
import { afterEach, expect, test, vi } from 'vitest';
import { watch } from './support.js';

const KINDS = ['value', 'promise', 'stream', 'section', 'nested'] as const;

interface Job {
  kind: (typeof KINDS)[number];
  /** Microtasks, or from 4 on milliseconds. */
  length: number;
  failure: SupervisionDirective | undefined;
}

const length = fc.nat(6);
const job = fc.record({
  kind: fc.constantFrom(...KINDS),
  length,
  failure: fc.option(fc.constantFrom<SupervisionDirective>('resume', 'restart', 'restart'), {
    nil: undefined,
    freq: 2,
  }),
});
const step = fc.oneof(
  { weight: 20, arbitrary: fc.record({ do: fc.constantFrom('tell', 'ask'), job }) },
  { weight: 5, arbitrary: fc.record({ do: fc.constant('cancel'), back: fc.nat(4) }) },
  { weight: 10, arbitrary: fc.record({ do: fc.constant('pause'), length }) },
  { weight: 1, arbitrary: fc.record({ do: fc.constantFrom('stop', 'drain', 'terminate') }) },
);
const scenario = fc.record({
  steps: fc.array(step, { maxLength: 60, size: 'max' }),
  size: fc.constantFrom(1, 1, 3),
  hookLength: length,
  refuses: fc.boolean(),
  askTimeout: fc.constantFrom(12, Infinity),
});

async function take(length: number) {
  if (length >= 4) await new Promise((resolve) => setTimeout(resolve, length));
  else for (let tick = 0; tick < length; tick++) await undefined;
}

afterEach(() => vi.useRealTimers());

test('order holds, exclusive turns never overlap, and each message has exactly one fate', async () => {
  vi.useFakeTimers();
  const reached = new Set<string>();

  const property = fc.asyncProperty(
    scenario,
    async ({ steps, size, hookLength, refuses, askTimeout }) => {
      const handled: number[] = [];
      const dead: number[] = [];
      const cancelled: number[] = [];
      const overlaps: string[] = [];
      const workers: Worker[] = [];

      class Worker extends Actor<Worker> {
        readonly ids: number[] = [];
        #inside = 0;
        hooks = '';
        #begin(what: string) {
          if (this.#inside > 0) overlaps.push(what);
          if (this.hooks.includes('stopped')) overlaps.push(`${what} after stopped`);
        }
        async #turn(what: string, work: () => unknown) {
          this.#begin(what);
          this.#inside++;
          try {
            return await work();
          } finally {
            this.#inside--;
          }
        }
        protected override async started() {
          this.hooks += 'started ';
          this.ctx.runInterval(9, () => this.#turn('timer', () => take(hookLength)));
          await this.#turn('started', () => take(hookLength));
        }
        protected override async stopping() {
          await this.#turn('stopping', () => take(hookLength));
          return !refuses;
        }
        protected override stopped() {
          this.hooks += 'stopped';
          return take(hookLength);
        }
        work(id: number, { kind, length, failure }: Job) {
          this.#begin(kind);
          handled.push(id);
          this.ids.push(id);
          const finish = () => {
            if (failure) throw failure;
            return id;
          };
          const slowly = async () => (await take(length), finish());
          const section = async (work: () => unknown) => {
            await take(length);
            return await this.ctx.criticalSection(work);
          };
          if (kind === 'value') return finish();
          if (kind === 'promise') return this.#turn(kind, slowly);
          if (kind === 'stream') return defer(slowly);
          if (kind === 'nested') return this.#turn(kind, () => section(slowly));
          return defer(() => section(() => this.#turn(kind, slowly)));
        }
      }

      const system = new ActorSystem({ askTimeout });
      system.errors$.subscribe();
      system.deadLetters$.subscribe(({ args, error }) => {
        dead.push(args[0] as number);
        reached.add(error.code);
      });
      const strategy = (error: unknown) => (error === 'restart' ? error : 'resume');
      const options = {
        supervision: { strategy, maxRestarts: 4, backoff: { initial: 2, random: () => 1 } },
      } as const;
      const factory = () => workers[workers.push(new Worker()) - 1]!;
      const addr =
        size > 1 ? system.spawnPool(size, factory, options) : system.spawn(factory, options);

      const asks: { id: number; job: Job; seen: ReturnType<typeof watch>; left?: true }[] = [];
      const stops: Promise<unknown>[] = [];
      let sent = 0;
      for (const step of steps) {
        if ('job' in step) {
          const [id, { job }] = [sent++, step];
          if (step.do === 'tell') addr.tell('work', id, job);
          else asks.push({ id, job, seen: watch(addr.ask('work', id, job)) });
        } else if ('back' in step) {
          const ask = asks.at(-1 - step.back);
          if (!ask || ask.left) continue;
          if (!handled.includes(ask.id) && !dead.includes(ask.id)) cancelled.push(ask.id);
          ask.left = true;
          ask.seen.cancel();
        } else if ('length' in step) {
          await (step.length < 4 ? take(step.length) : vi.advanceTimersByTimeAsync(step.length));
        } else {
          stops.push(
            step.do === 'terminate' ? addr.terminate() : addr.stop({ drain: step.do === 'drain' }),
          );
        }
      }
      let ended = false;
      void Promise.all([system.shutdown(), ...stops]).then(() => (ended = true));
      while (!ended) await vi.advanceTimersByTimeAsync(20);
      await vi.advanceTimersByTimeAsync(20);

      const ascending = (ids: number[]) => ids.toSorted((a, b) => a - b);
      for (const ids of size > 1 ? workers.map((worker) => worker.ids) : [handled]) {
        expect(ids).toEqual(ascending(ids));
      }
      expect(overlaps).toEqual([]);
      expect(ascending([...handled, ...cancelled, ...dead])).toEqual([...Array(sent).keys()]);
      for (const { id, job, seen } of asks.filter((ask) => !ask.left)) {
        if (seen.completed) expect([seen.values, job.failure]).toEqual([[id], undefined]);
        else if (typeof seen.error === 'string') expect(seen.error).toBe(job.failure);
        else expect(seen.error).toMatchObject({ code: expect.stringMatching(/CLOSED|TIMEOUT/) });
      }
      for (const { hooks } of workers) expect(['', 'started stopped']).toContain(hooks);
      expect([addr.state, vi.getTimerCount()]).toEqual(['stopped', 0]);
      if (workers.length > size) reached.add('restart');
      if (cancelled.length > 0) reached.add('cancel');
    },
  );

  await fc.assert(property, { seed: 5, numRuns: 400 });
  expect([...reached].sort()).toEqual(['CLOSED', 'TIMEOUT', 'cancel', 'restart']);
});
