import { defineChannel, defineStream } from 'actorwire';
import * as z from 'zod';
import { Vehicle } from '../channels/fleet.js';
import { add, Command, Status } from '../channels/schemas.js';

const contract = {
  toClient: Status,
  toServer: Command,
  requests: { add, watch: { input: z.null(), output: z.int() } },
};

export const channels = {
  events: defineChannel(contract),
  states: defineChannel({ ...contract, key: (status) => status.name }),
};

export const HISTORY = 20;
export const Counter = z.object({ count: z.int() });

/** Every stream with params gets a new value of them from each visitor. */
export const streams = defineChannel({
  streams: {
    vehicles: defineStream({ state: Vehicle.extend({ tick: z.int() }), key: ({ id }) => id }),
    log: defineStream({ event: z.int(), history: { maxMessages: HISTORY } }),
    receipts: defineStream({ params: z.int(), event: z.int(), history: { maxAge: 10_000 } }),
    beats: defineStream({ params: z.int(), event: z.int() }),
    counter: defineStream({ params: z.int(), state: Counter }),
  },
  requests: { bump: { input: z.int(), output: z.int(), idempotent: true } },
});

/** At each tick, the vehicles are those numbered from the tick on. So one leaves and one is new. */
export const VEHICLES = 50;
