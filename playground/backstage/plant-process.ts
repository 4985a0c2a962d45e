import { fork, type ChildProcess } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { ActorwireError } from 'actorwire';
import { BehaviorSubject } from 'rxjs';
import { SERVER_DOWN, type ProcessState } from './contract.js';
import type { Report } from './plant-main.js';

const RESTART_DELAY = 250;
const STOP_TIMEOUT = 5000;
const DOWN: ProcessState = { actors: [] };

/** Runs the plant and the desk in a process of their own, and starts another whenever that one dies. */
export class PlantProcess {
  readonly state$ = new BehaviorSubject(DOWN);
  /** Where they listen, while the process is up. */
  ports: Report['ports'] | undefined;
  readonly #database: string;
  #child: ChildProcess | undefined;
  #exited: Promise<unknown> | undefined;
  #restart: NodeJS.Timeout | undefined;
  #shouldRestart = false;

  constructor(database: string) {
    this.#database = database;
  }

  /** Resolves when the plant listens. A plant that cannot even start once is not tried again. */
  async start(): Promise<void> {
    const child = this.#fork();
    await Promise.race([this.#exited, new Promise((resolve) => child.once('message', resolve))]);
    if (!this.#child) throw new Error(`The plant could not start on ${this.#database}.`);
    this.#shouldRestart = true;
  }

  // #region faults
  /** SIGKILL cannot be caught, so the plant gets no chance to save or to say goodbye. */
  kill(): void {
    this.#running().kill('SIGKILL');
  }
  // #endregion

  crashBoiler(): void {
    this.#running().send('crash', () => {});
  }

  async close(): Promise<void> {
    this.#shouldRestart = false;
    clearTimeout(this.#restart);
    if (this.#child?.connected) this.#child.disconnect();
    const deadline = setTimeout(() => this.#child?.kill('SIGKILL'), STOP_TIMEOUT);
    await this.#exited;
    clearTimeout(deadline);
  }

  #running(): ChildProcess {
    if (this.#child && this.ports) return this.#child;
    throw new ActorwireError('UNAVAILABLE', SERVER_DOWN);
  }

  #fork(): ChildProcess {
    const child = (this.#child = fork(new URL('plant-main.ts', import.meta.url), [this.#database], {
      cwd: fileURLToPath(new URL('../..', import.meta.url)),
      execArgv: ['--import', 'tsx'],
    }));
    child.on('message', ({ ports, inspectorUrl, actors }: Report) => {
      if (child !== this.#child) return;
      this.ports = ports;
      this.state$.next({ pid: child.pid, inspectorUrl, actors });
    });
    this.#exited = new Promise((resolve) => child.once('exit', resolve));
    child.once('exit', () => {
      this.#child = this.ports = undefined;
      this.state$.next(DOWN);
      if (this.#shouldRestart) this.#restart = setTimeout(() => this.#fork(), RESTART_DELAY);
    });
    return child;
  }
}
