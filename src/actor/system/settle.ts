import { macrotask } from '../../core/env.js';
import { withDescendants, type Cell } from '../cell/cell.js';
import type { Runtime } from './runtime.js';

/** Resolves once a whole pass has found no work, since any work may lead to more, anywhere in the system. */
export async function settle({ roots, backlogs }: Runtime): Promise<void> {
  for (let hadWork = true; hadWork;) {
    const drains = drainsOf(roots);
    await Promise.all(drains);
    const found = await Promise.all([...backlogs].map((backlog) => backlog.settle()));
    await new Promise<void>(macrotask);
    hadWork = drains.length > 0 || found.includes(true) || [...withDescendants(roots)].some(isBusy);
  }
}

/** Each promise resolves once a busy actor has handled the mail that it has now. */
export function drainsOf(roots: Iterable<Cell>): Promise<void>[] {
  const busy = [...withDescendants(roots)].filter(isBusy);
  return busy.map((cell) => new Promise((done) => cell.afterQueuedMail(done)));
}

function isBusy({ isIdle, mailbox, status }: Cell): boolean {
  return !isIdle && !mailbox.refusal && (status.state !== 'restarting' || mailbox.size > 0);
}
