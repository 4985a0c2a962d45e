import { ActorwireError } from 'actorwire';
import { memoryStore } from 'actorwire/entities';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { PlacementSession, SessionListener } from '../../src/entities/cluster/placement.js';
import {
  advance,
  collect,
  deferred,
  newCluster,
  openAccounts,
  outcomes,
  settle,
  upTo,
  useFakeClock,
} from './support.js';

/** The placement of a lone node, whose lease runs out at `lapse`, or after `checks` checks. */
function lapsingPlacement(checks = Infinity, { firstCanClaim = true } = {}) {
  let listener: SessionListener;
  let isJoined = false;
  let lapse = () => {};
  const join = (node: string, checksLeft: number) => {
    lapse = () => void (checksLeft = 0);
    const session: PlacementSession = {
      node,
      nodes: [node],
      holdsLease: () => checksLeft >= 0,
      checkLease() {
        if (checksLeft-- === 0) {
          isJoined = false;
          void listener.left();
        }
      },
      claim: async (ids, token) =>
        firstCanClaim || node !== 'first'
          ? ids.map(() => ({ node, token, isInherited: false }))
          : [],
      ownerOf: async () => node,
      release: async () => {},
      abandon: async () => {},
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
    lapse: () => lapse(),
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

test.each(['load', 'save'] as const)(
  'a node that slept past its lease passes a call on, though its %s fails as it wakes',
  async (operation) => {
    useFakeClock();
    const placement = lapsingPlacement();
    const store = memoryStore();
    const underWay = deferred<never>();
    const attempt = vi.spyOn(store, operation).mockReturnValueOnce(underWay.promise);
    const { accounts } = openAccounts({ placement, store });
    const call = outcomes([accounts.get('a').ask('deposit', 1)]);
    await advance(500);
    expect(attempt).toHaveBeenCalledOnce();
    placement.lapse();
    underWay.reject(new Error('No answer came in time.'));
    await settle();
    placement.rejoin();
    await advance(500);
    expect(await call).toEqual([1]);
  },
);

test.each(['claim', 'retry'])(
  'the time that a node slept before a %s does not count as a wait for an owner',
  async (step) => {
    useFakeClock();
    const placement = lapsingPlacement(Infinity, { firstCanClaim: step === 'claim' });
    const { accounts } = openAccounts({ placement });
    await settle();
    const call = outcomes([accounts.get('a').ask('deposit', 1)]);
    if (step === 'retry') await settle();
    const wakingTime = performance.now() + 60_000;
    const clock = vi.spyOn(performance, 'now').mockReturnValue(wakingTime);
    onTestFinished(() => clock.mockRestore());
    placement.lapse();
    await advance(500);
    placement.rejoin();
    await advance(500);
    expect(await call).toEqual([1]);
  },
);

test('a node that slept past its lease passes on the calls behind a write in doubt', async () => {
  useFakeClock();
  const placement = lapsingPlacement();
  const store = memoryStore();
  const commit = deferred<never>();
  vi.spyOn(store, 'save').mockReturnValueOnce(commit.promise);
  const account = openAccounts({ placement, store }).accounts.get('a');
  const inDoubt = outcomes([account.ask('deposit', 1)]);
  await advance(500);
  placement.lapse();
  const later = outcomes([account.ask('deposit', 10), account.ask('balance')]);
  await settle();
  commit.reject(new ActorwireError('OUTCOME_UNKNOWN', 'The commit was not confirmed.'));
  await settle();
  placement.rejoin();
  await advance(500);
  expect([await inDoubt, await later]).toEqual([['OUTCOME_UNKNOWN'], [10, 10]]);
});

test('a new owner learns what the old one wrote, after the placement had forgotten that one', async () => {
  useFakeClock();
  const { server, addNode } = newCluster();
  const old = await addNode();
  await old.accounts.get('ann').ask('deposit', 1);
  old.network.isCut = true;
  server.flush();
  const { values } = collect((await addNode()).accounts.get('ann').watch());
  await settle();
  expect(await old.accounts.get('ann').ask('deposit', 1)).toBe(2);
  expect(values).toMatchObject([{ balance: 1 }]);
  await advance(7000);
  expect(values).toMatchObject([{ balance: 1 }, { balance: 2 }]);
});

test('an entity that is still loading makes no other compare its version again', async () => {
  useFakeClock();
  const { accounts, store } = await newCluster().addNode();
  collect(accounts.get('ann').watch());
  await advance(5500);
  const gate = deferred();
  const { load } = store;
  const loaded: string[] = [];
  store.load = async (keys) => {
    loaded.push(...keys.map(({ id }) => id));
    await gate.promise;
    return load(keys);
  };
  collect(accounts.get('bob').watch());
  await advance(1000);
  gate.resolve();
  await advance(20_000, 1000);
  expect(loaded).toEqual(['bob', 'ann', 'bob']);
});
