import * as z from 'zod';
import { defineChannel } from 'actorwire';

export const gauges = defineChannel({
  toClient: z.object({ name: z.string(), value: z.number() }),
  toServer: z.string(),
  key: (gauge) => gauge.name,
});
