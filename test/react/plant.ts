/* The contract of docs/frameworks.md, for the servers that its samples connect to. */
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';

const Site = z.object({ site: z.string() });
const Name = z.object({ id: z.string(), name: z.string() });
const Boiler = Name.extend({ celsius: z.number() });
const Job = z.object({ id: z.int(), title: z.string(), due: z.date() });

export const plant = defineChannel({
  streams: {
    boilers: defineStream({ params: Site, state: Boiler, key: (boiler) => boiler.id }),
    jobs: defineStream({ params: Site, list: Job, key: (job) => job.id }),
    pressure: defineStream({ params: Site, event: z.number(), history: { maxMessages: 300 } }),
    alarms: defineStream({ params: Site, event: z.string() }),
  },
  requests: {
    report: { input: Site, output: z.string() },
    rename: { input: Name, output: z.void(), errors: { RESERVED: z.object({ word: z.string() }) } },
  },
});

export const north = { site: 'north' };

export const job = (id: number, title: string) => ({ id, title, due: new Date('2030-06-01') });
