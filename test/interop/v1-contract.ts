import { EMPTY, NEVER, of } from 'rxjs';
import * as z from 'zod';
import { ActorwireError, defineChannel } from 'actorwire';

/** The channel that v1-frames.json was recorded on. */
export const recordedChannel = defineChannel({
  toClient: z.object({
    name: z.string(),
    at: z.date(),
    sizes: z.map(z.string(), z.set(z.bigint())),
  }),
  toServer: z.object({ n: z.int() }),
  key: (status) => status.name,
  requests: { ask: { input: z.enum(['two', 'none', 'fail', 'never']), output: z.int() } },
});

export const status = (name: string) => ({
  name,
  at: new Date(0),
  sizes: new Map([['x', new Set([1n])]]),
});

export const recordedOptions = {
  authenticate: ({ token }: { token: string | undefined }) => token === 'secret' && 'ann',
  allowTopic: (topic: string) => topic === 'open',
  requests: {
    ask: (what: string) => {
      if (what === 'fail') throw new ActorwireError('NO_STOCK', 'Sold out.');
      return what === 'two' ? of(1, 2) : what === 'none' ? EMPTY : NEVER;
    },
  },
};
