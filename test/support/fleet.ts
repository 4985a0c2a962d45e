import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';

export const Tenant = z.object({ tenant: z.string(), region: z.string().default('eu') });
export const Vehicle = z.object({ id: z.string(), n: z.number(), pad: z.string().optional() });

/** A contract with a stream of each kind. */
export const fleet = defineChannel({
  streams: {
    vehicles: defineStream({ params: Tenant, state: Vehicle, key: (vehicle) => vehicle.id }),
    vehicle: defineStream({ params: z.string(), state: Vehicle }),
    alarms: defineStream({
      params: Tenant,
      event: z.object({ n: z.number(), pad: z.string().optional() }),
    }),
    speed: defineStream({
      params: z.string(),
      event: z.number(),
      history: { maxMessages: 5, maxAge: 60_000 },
    }),
    notices: defineStream({ event: z.string() }),
  },
  requests: { echo: { input: z.number(), output: z.number() } },
});

export const acme = { tenant: 'acme' };

const open = { allow: () => true };
/** Rules that let everyone watch everything. */
export const allOpen = { vehicles: open, vehicle: open, alarms: open, speed: open, notices: open };
