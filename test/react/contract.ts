import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';

export const gauges = defineChannel({
  toClient: z.object({ name: z.string(), value: z.number() }),
  toServer: z.string(),
  key: (gauge) => gauge.name,
});

const Tenant = z.object({ tenant: z.string() });
let defaults = 0;
/** Its default differs each time, as the present time would. */
const Since = Tenant.extend({ since: z.number().default(() => ++defaults) });
const Car = z.object({ id: z.string(), name: z.string() });

export const garage = defineChannel({
  toClient: Car,
  key: (car) => car.id,
  streams: {
    cars: defineStream({ params: Tenant, state: Car, key: (car) => car.id }),
    queue: defineStream({ params: Tenant, list: Car, key: (car) => car.id }),
    motto: defineStream({ params: Tenant, state: z.string() }),
    visitors: defineStream({ params: Tenant, event: z.string(), history: { maxMessages: 5 } }),
    level: defineStream({ params: Tenant, state: z.number() }),
    visits: defineStream({ params: Since, state: z.string() }),
    alarms: defineStream({ params: Tenant, event: z.number() }),
    speed: defineStream({ params: Tenant, event: z.number(), history: { maxMessages: 5 } }),
  },
  requests: {
    report: { input: Tenant, output: z.string() },
    search: { input: Since, output: z.string() },
    page: { input: Tenant.extend({ limit: z.number().default(10) }), output: z.number() },
    add: { input: z.string(), output: z.string() },
    rename: {
      input: Car,
      output: z.string(),
      errors: { RESERVED: z.object({ word: z.string() }) },
    },
  },
});
