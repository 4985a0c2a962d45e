import { expect, it, onTestFinished, vi } from 'vitest';
import { isLargerThan } from '../../src/channel/frames.js';
import { join, serve, tap, until, upTo, watch, watchLive } from '../support/channel.js';
import { acme, fleet } from '../support/fleet.js';

it.each(['FinalizationRegistry', 'WeakRef', 'TextDecoder', 'Blob'])(
  'a client with no %s gets a large snapshot, and is told what is too large',
  async (name) => {
    const { server } = await serve(fleet, { maxMessageSize: 600, requests: { echo: (n) => n } });
    const pad = 'x'.repeat(100);
    for (const n of upTo(500)) server.stream('vehicles', acme).broadcast({ id: String(n), n, pad });
    // The server of this process needs its decoder, which it keeps once it has read a message.
    await join(server.url, fleet);
    vi.stubGlobal(name, undefined);
    onTestFinished(() => void vi.unstubAllGlobals());
    const wire = tap();
    const { client, errors } = await join(server.url, fleet, wire);
    const { values } = await watchLive(client.stream('vehicles', acme));
    const long = await watchLive(client.stream('vehicles', { tenant: 'é'.repeat(150) }));
    const tooLong = watch(client.stream('vehicles', { tenant: '€'.repeat(150) }));
    await until(() => tooLong.failures.length);

    expect([values.length, long.failures, errors]).toEqual([500, [], []]);
    expect(tooLong.failures).toMatchObject([{ code: 'TOO_LARGE' }]);
    expect(wire.messages.some(({ isBinary }) => isBinary)).toBe(name !== 'TextDecoder');
    expect(client.stream('vehicles', acme)).toBe(client.stream('vehicles', acme));
  },
);

it('a text is measured in bytes of UTF-8', () => {
  for (const text of ['a', 'é', '\u07ff', '\u0800', '€', '😀', '\ue000', 'a é € 😀']) {
    const bytes = Buffer.byteLength(text);
    expect([isLargerThan(text, bytes - 1), isLargerThan(text, bytes)]).toEqual([true, false]);
  }
});

it('a task runs where there is neither setImmediate nor MessageChannel', async () => {
  vi.resetModules();
  vi.stubGlobal('setImmediate', undefined).stubGlobal('MessageChannel', undefined);
  const builtins = vi.spyOn(process, 'getBuiltinModule').mockReturnValue(undefined);
  onTestFinished(() => void (vi.unstubAllGlobals(), builtins.mockRestore()));
  const { macrotask } = await import('../../src/core/env.js');
  const task = vi.fn();
  macrotask(task);
  expect(task).not.toHaveBeenCalled();
  await until(() => task.mock.calls.length);
});
