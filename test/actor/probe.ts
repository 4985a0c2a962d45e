import { Actor, type ActorContext, type SpawnOptions } from 'actorwire';
import { gate, settle, testSystem } from './support.js';

export type Context = ActorContext<Probe>;

export interface Hooks {
  started?: (ctx: Context) => void | Promise<void>;
  stopping?: (ctx: Context) => boolean | void | Promise<boolean | void>;
  stopped?: (ctx: Context) => void | Promise<void>;
}

/** An actor whose hooks and handlers are given by the test. It logs its hooks and notes. */
export class Probe extends Actor<Probe> {
  constructor(
    private readonly log: unknown[] = [],
    private readonly hooks: Hooks = {},
    private readonly prefix = '',
  ) {
    super();
  }
  protected override started() {
    this.log.push(`${this.prefix}started`);
    return this.hooks.started?.(this.ctx);
  }
  protected override stopping() {
    this.log.push(`${this.prefix}stopping`);
    return this.hooks.stopping?.(this.ctx);
  }
  protected override stopped() {
    this.log.push(`${this.prefix}stopped`);
    return this.hooks.stopped?.(this.ctx);
  }
  note(entry: unknown) {
    this.log.push(entry);
  }
  run(handler: (ctx: Context) => unknown) {
    return handler(this.ctx);
  }
  context(): Context {
    return this.ctx;
  }
  fail(error: unknown = new Error('boom')) {
    throw error;
  }
}

/** Restarts after exactly 100 ms, then 200 ms, and so on. */
export const RESTART = { strategy: 'restart', backoff: { initial: 100, random: () => 1 } } as const;

export function spawnProbe(hooks: Hooks = {}, options: SpawnOptions<Probe> = {}) {
  const { system, ...rest } = testSystem();
  const log: unknown[] = [];
  const addr = system.spawn(() => new Probe(log, hooks), options);
  /** Starts an exclusive handler, and gives what ends it. */
  const hold = async () => {
    const held = gate();
    addr.tell('run', () => held.passed);
    await settle();
    return held.open;
  };
  return { system, addr, log, hold, ...rest };
}

/** A probe that has started, with its context and an empty log. */
export async function runningProbe(hooks?: Hooks, options?: SpawnOptions<Probe>) {
  const probe = spawnProbe(hooks, options);
  const ctx = await probe.addr.ask('context');
  probe.log.length = 0;
  return { ...probe, ctx };
}
