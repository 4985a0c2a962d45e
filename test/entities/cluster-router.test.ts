import { expect, test } from 'vitest';
import type { Session, SessionListener } from '../../src/entities/cluster/placement.js';
import { advance, openAccounts, outcomes, settle, upTo, useFakeClock } from './support.js';

/** The placement of a lone node, whose lease runs out when it has been checked `checks` times. */
function lapsingPlacement(checks: number) {
  let listener: SessionListener;
  let isJoined = false;
  const join = (node: string, checksLeft: number) => {
    const session: Session = {
      node,
      holdsLease() {
        if (checksLeft-- === 0) {
          isJoined = false;
          void listener.left();
        }
        return checksLeft >= 0;
      },
      claim: async (ids, token) => ids.map(() => ({ node, token })),
      release: async () => {},
      send: async () => false,
      stopListening: async () => {},
      leave: async () => {},
    };
    isJoined = true;
    listener.joined(session);
  };
  return {
    leaseTimeout: 6000,
    join(_name: string, given: SessionListener) {
      listener = given;
      queueMicrotask(() => join('first', checks));
      return () => {};
    },
    rejoin: () => isJoined || join('second', Infinity),
  };
}

test.each(upTo(10))('a call is answered though the lease runs out at check %i', async (checks) => {
  useFakeClock();
  const placement = lapsingPlacement(checks);
  const { accounts } = openAccounts({ placement });
  const call = outcomes([accounts.get('a').ask('deposit', 1)]);
  await settle();
  placement.rejoin();
  await advance(11_000);
  expect(await call).toEqual([1]);
});
