import { expect, it } from 'vitest';
import { StatusWs } from 'actorwire/node';
import { bareSocket, events, serve } from '../support/channel.js';

it.each([
  [['https://app.example.com/'], 'https://app.example.com', 'https://app.example.com:8443'],
  [[' HTTPS://App.Example.com:443'], 'https://app.example.com', 'http://app.example.com'],
  [['https://bücher.example'], 'https://xn--bcher-kva.example', 'https://bucher.example'],
  [['http://[::1]:5173'], 'http://[::1]:5173', 'http://[::1]'],
  [['capacitor://localhost/'], 'capacitor://localhost', 'null'],
  [['null', 'file://'], 'file://', 'tauri://localhost'],
  ['https://app.example.com', 'https://app.example.com', 'https://app.example.co'],
])('%j lets in %s and not %s', async (origins, allowed, refused) => {
  const { server } = await serve(events, { origins: origins as string[] });
  await bareSocket(server.url, [], { origin: allowed });
  await expect(bareSocket(server.url, [], { origin: refused })).rejects.toThrow('403');
});

it.each([
  [['app.example.com']],
  [['localhost:3000']],
  [['*']],
  [['https://*.example.com']],
  [['https://app.example.com/login']],
  [['https://app.example.com?x']],
  [['https://ada@app.example.com']],
  [['https://app.example.com:99999']],
  [['wss://app.example.com']],
  [['https://a.example', undefined]],
  [[/example/]],
  ['https://a.example,https://b.example'],
  [''],
  [true],
])('listen refuses %j', async (origins) => {
  await expect(StatusWs.listen(events, { origins: origins as never })).rejects.toMatchObject({
    code: 'INVALID',
    message: expect.stringContaining('origins must be'),
  });
});

it('an async function lets no page in, and the error says why', async () => {
  const origins = () => Promise.reject(new Error('down'));
  const { server, errors } = await serve(events, { origins: origins as never });
  await expect(bareSocket(server.url, [], { origin: 'https://a.example' })).rejects.toThrow('403');
  expect(errors[0]?.cause).toMatchObject({ message: expect.stringContaining('not be async') });
});
