import { Readable } from 'node:stream';
import { of } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { ServiceBuilder, serviceFn } from 'actorwire';
import { fetchHandler } from 'actorwire/http';

const get = () => new Request('http://localhost/');
const bytes = (text: string) => new TextEncoder().encode(text);
const turn = () => new Promise((resolve) => setImmediate(resolve));

/** Its first chunk comes after the headers of events would have gone out. */
const streamOf = (...chunks: unknown[]) =>
  new ReadableStream({
    async pull(controller) {
      await turn().then(turn);
      const chunk = chunks.shift();
      if (chunk instanceof Error) controller.error(chunk);
      else if (chunk) controller.enqueue(chunk);
      else controller.close();
    },
  });

describe.each([
  ['a Blob', () => new Blob(['hello'], { type: 'text/html' })],
  ['a ReadableStream', () => streamOf(bytes('-hel').subarray(1), bytes('lo').buffer)],
  ['a Node stream', () => Readable.from(streamOf(bytes('hel'), bytes('lo')))],
])('%s is sent as bytes', (_, answer) => {
  it.each([
    ['from a function', fetchHandler({}, answer)],
    ['from an async function', fetchHandler({}, async () => answer())],
    ['from a service', fetchHandler({}, serviceFn<unknown>(answer))],
    ['with stream: false', fetchHandler({ stream: false }, answer)],
  ])('%s', async (_, handler) => {
    const response = await handler(get());
    expect(response.headers.get('content-type')).toBe('application/octet-stream');
    expect(await response.text()).toBe('hello');
  });
});

it('sends the bytes of a stream that a mapper gives as its value', async () => {
  const service = new ServiceBuilder().mapResponse(() => streamOf(bytes('hi'))).serviceFn(() => 1);
  expect(await (await fetchHandler({}, service)(get())).text()).toBe('hi');
});

it('sends a ReadableStream of other values as events', async () => {
  const response = await fetchHandler({}, () => streamOf({ a: 1 }))(get());
  expect(await response.text()).toBe('data: {"a":1}\n\n');
});

it.each([new Error('secret'), 'text'])('breaks bytes off at %s', async (bad) => {
  const onError = vi.fn();
  const response = await fetchHandler({ onError }, () => streamOf(bytes('a'), bad))(get());
  await expect(response.text()).rejects.toThrow('could not handle');
  expect(onError).toHaveBeenCalledOnce();
});

it('refuses bytes as an event', async () => {
  const onError = vi.fn();
  const response = await fetchHandler({ onError }, () => of(bytes('a')))(get());
  expect(await response.text()).toMatch(/^event: error\n/);
  expect(onError.mock.calls).toMatchObject([[{ code: 'INVALID' }, {}]]);
});

it('cancels a silent stream when the client leaves', async () => {
  const cancel = vi.fn();
  const source = new ReadableStream({ start: (c) => c.enqueue(bytes('a')), cancel });
  const response = await fetchHandler({}, () => source)(get());
  await turn();
  await response.body!.cancel();
  expect(cancel).toHaveBeenCalledOnce();
});
