import { expect, it } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import { join, serve } from '../support/channel.js';

const version = (results: [string, ...string[]]) =>
  defineChannel({
    requests: { dose: { input: z.object({ mg: z.int() }), output: z.enum(results) } },
  });

it('an input is read when it is passed, however much later it is sent', async () => {
  const channel = version(['1', '2']);
  const { server } = await serve(channel, { requests: { dose: ({ mg }) => String(mg) } });
  const { client } = await join(server.url, channel);
  const input = { mg: 1 };
  const reply = client.request('dose', input);
  input.mg = 2;
  expect(await reply).toBe('1');
});

it('an answer that the client cannot read has no code that says "did not run"', async () => {
  const { server } = await serve(version(['done', 'queued']), {
    requests: { dose: () => 'queued' },
  });
  const { client } = await join(server.url, version(['done']));
  await expect(client.request('dose', { mg: 1 })).rejects.toMatchObject({
    code: 'PROTOCOL',
    message: expect.stringContaining('The request ran'),
    request: 'dose',
  });
});
