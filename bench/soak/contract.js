import { defineChannel } from 'actorwire';
import * as z from 'zod';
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
