/* Keeps a node in one session after another, and reports each outage once. */
import type { Backoff } from '../../core/backoff.js';
import { Retrier } from '../../core/retrier.js';
import type { Cancel } from '../../core/sink.js';
import type { EntityPlacement, SessionListener } from '../../entities/cluster/placement.js';
import type { PlacementDriver, Predecessor } from './driver.js';
import { LeaseSession } from './session.js';

export interface PlacementSettings {
  readonly leaseTimeout: number;
  /** The wait before each attempt to join again. */
  readonly backoff: Backoff;
}

export function createPlacement(
  driver: PlacementDriver,
  { leaseTimeout, backoff }: PlacementSettings,
): EntityPlacement {
  const join = (name: string, listener: SessionListener): Cancel => {
    const retrier = new Retrier(backoff);
    let session: LeaseSession;
    let predecessor: Predecessor | undefined;
    let reportedCode: string | undefined;
    let isCancelled = false;

    const attempt = async (): Promise<void> => {
      session = new LeaseSession(name, leaseTimeout, listener);
      const { error, mayRejoin } = await session.run(driver, predecessor);
      if (isCancelled) return;
      if (session.epoch !== undefined) {
        predecessor = { node: session.node, epoch: session.epoch };
        reportedCode = undefined;
        retrier.reset();
      }
      if (error.code !== reportedCode) listener.report(error);
      reportedCode = error.code;
      await mayRejoin;
      if (!isCancelled) retrier.retry(() => void attempt());
    };
    void attempt();
    return () => {
      isCancelled = true;
      retrier.cancel();
      session.cancel();
    };
  };
  return { leaseTimeout, join };
}
