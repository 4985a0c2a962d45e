import { once } from 'node:events';
import { firstValueFrom } from 'rxjs';
import { expect, it, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import { fetchHandler } from 'actorwire/http';
import { StatusWs } from 'actorwire/node';

const Order = z
  .object({
    at: z.date(),
    big: z.bigint(),
    tags: z.set(z.string()),
    stock: z.map(z.string(), z.int()),
    due: z.date('Give a day.'),
  })
  .partial();

it.each([
  ['{"at":"2026-03-04T05:06:07"}', /at: .*date and time with a zone/],
  ['{"at":"04/03/2026"}', /at: .*ISO 8601/],
  ['{"big":9007199254740993}', /big: .*string of digits/],
  ['{"tags":"a,b"}', /tags: .*as an array/],
  ['{"stock":{"a":1}}', /stock: .*\[key, value\] pairs/],
  ['{"due":"soon"}', /due: Give a day\./],
])('the refusal of %s names the form to send, over HTTP and on a channel', async (body, form) => {
  const headers = { 'content-type': 'application/json' };
  const request = new Request('http://127.0.0.1/', { method: 'POST', headers, body });
  const response = await fetchHandler({ body: Order }, () => {})(request);
  expect(await response.json()).toMatchObject({ message: expect.stringMatching(form) });

  await using server = await StatusWs.listen(defineChannel({ toServer: Order }));
  const ws = new WebSocket(server.url);
  onTestFinished(() => ws.terminate());
  await once(ws, 'open');
  ws.send(body);
  expect((await firstValueFrom(server.errors$)).message).toMatch(form);
});
