import { fork, type ChildProcess } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { ActorwireError } from 'actorwire';
import { BehaviorSubject } from 'rxjs';
import type { ClerkState } from './contract.js';

/** Runs the process that writes orders beside the server. */
export class Clerk {
  readonly state$ = new BehaviorSubject<ClerkState>({ isWorking: false });
  #child: ChildProcess | undefined;
  #exited: Promise<unknown> | undefined;

  /** The desk must have made its table. */
  start(database: string): void {
    const child = (this.#child = fork(new URL('clerk-main.ts', import.meta.url), [database], {
      cwd: fileURLToPath(new URL('../..', import.meta.url)),
      execArgv: ['--import', 'tsx'],
    }));
    this.state$.next({ pid: child.pid, isWorking: true });
    this.#exited = new Promise((resolve) => child.once('exit', resolve));
    child.once('exit', () => this.state$.next({ isWorking: false }));
  }

  setWorking(isWorking: boolean): void {
    if (!this.#child?.connected)
      throw new ActorwireError('UNAVAILABLE', 'That process has ended. Run npm start again.');
    this.#child.send(isWorking, () => {});
    this.state$.next({ ...this.state$.value, isWorking });
  }

  async close(): Promise<void> {
    this.#child?.kill();
    await this.#exited;
  }
}
