import { it } from 'vitest';
import { serveExample } from '../http/serve-example.js';
import { dial, until } from '../sockets/support.js';

it('welcomes each visitor, then echoes text and bytes', async () => {
  const url = await serveExample('echo-server');
  const [first, second] = [await dial(url), await dial(url)];
  first.ws.send('Zoë');
  first.ws.send(Uint8Array.of(0, 255));
  await until(() => first.got, ['Welcome! You are visitor 1.', 'Zoë', [0, 255]]);
  await until(() => second.got, ['Welcome! You are visitor 2.']);
});
