/* The library's own trouble is never taken for the verdict of an application's callback. */
import { of } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { ActorwireError } from 'actorwire';
import { dial, join, serve, watchLive } from '../../support/channel.js';
import { allOpen, fleet } from '../../support/fleet.js';

const CODES = ['TIMEOUT', 'OVERLOADED', 'MAILBOX_FULL', 'CLOSED', 'UNAVAILABLE', 'OUTCOME_UNKNOWN'];
const vehicle = { id: 'v', n: 1 };

describe.each(CODES)('after %s', (code) => {
  /** Throws at its first call, and gives `value` from then on. */
  const failingOnce = <T>(value: T) => {
    let calls = 0;
    return () => {
      if (calls++ === 0) throw new ActorwireError(code, 'The entity did not answer.');
      return value;
    };
  };

  it('authenticate is asked again', async () => {
    const { server, errors } = await serve(fleet, {
      authenticate: failingOnce('ann'),
      streams: allOpen,
    });
    const { reaches, states } = dial(server.url, fleet);
    await reaches('open');
    expect([states.includes('closed'), errors.length]).toEqual([false, 1]);
  });

  it.each(['allow', 'source', 'query'] as const)('%s is asked again', async (callback) => {
    const rules = {
      allow: { allow: failingOnce(true), source: () => of(vehicle) },
      source: { source: failingOnce(vehicle) },
      query: { query: failingOnce(vehicle) },
    };
    const { server, errors } = await serve(fleet, { streams: { vehicle: rules[callback] } });
    const { client } = await join(server.url, fleet);
    const { values, failures } = await watchLive(client.stream('vehicle', 'v'));
    expect([values, failures, errors.length]).toEqual([[vehicle], [], 1]);
  });
});
