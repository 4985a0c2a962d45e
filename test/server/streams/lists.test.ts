import { of } from 'rxjs';
import { expect, it } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import { memoryCluster, passUntil } from '../../cluster/support.js';
import {
  dial,
  join,
  proxyTo,
  rawV1,
  record,
  serve,
  tap,
  until,
  upTo,
  watch,
  watchLive,
} from '../../support/channel.js';

const Order = z.object({ id: z.int(), status: z.string(), tags: z.array(z.string()) });
const shop = defineChannel({
  streams: { orders: defineStream({ list: Order, key: (order) => order.id }) },
});
const order = (id: number, status = 'new') => ({ id, status, tags: [`customer ${id}`] });

/** One client that watches the list, and a way to give it the next and count the bytes. */
async function watchedList() {
  const { server } = await serve(shop);
  const { createSocket, messages } = tap();
  const { client } = await join(server.url, shop, { createSocket });
  const orders = client.stream('orders');
  const { values } = await watchLive(orders);
  const show = async (rows: z.infer<typeof Order>[]) => {
    const [count, from] = [values.length, messages.length];
    server.stream('orders').broadcast(rows);
    await until(() => values.length > count);
    expect(values.at(-1)).toEqual(rows);
    const sent = messages.slice(from).filter(({ text }) => text.includes('"states"'));
    return sent.reduce((sum, { text }) => sum + text.length, 0);
  };
  return { server, orders, values, show };
}

it('sends a new first row of a thousand as that row, and a move with no row', async () => {
  const { show } = await watchedList();
  const rows = upTo(1000).map((id) => order(id));
  await show(rows);
  const added = order(1000, 'x'.repeat(300));
  expect(await show([added, ...rows])).toBeLessThan(JSON.stringify(added).length + 150);
  expect(await show([...rows.slice(0, 500), added, ...rows.slice(500)])).toBeLessThan(150);
  expect(await show(rows.with(7, order(7, 'shipped')))).toBeLessThan(150);
  expect(await show([])).toBeLessThan(150);
});

it('keeps the rows that did not change, and never changes a list that it has given', async () => {
  const { orders, values, show } = await watchedList();
  const [one, two] = [record(orders.latestOf('1')), record(orders.latestOf('2'))];
  await show([order(1), order(2)]);
  await show([order(3), order(1), { ...order(2), tags: ['customer 2', 'late'] }]);
  await show([order(1)]);
  expect(values[0]).toEqual([order(1), order(2)]);
  expect(values[1]![1]).toBe(values[0]![0]);
  expect(one).toEqual([undefined, order(1)]);
  expect(two.map((row) => row?.tags.length)).toEqual([undefined, 1, 2, undefined]);
});

it('keeps the same rows through a reconnect, after which it sends differences again', async () => {
  const { server } = await serve(shop);
  const proxy = await proxyTo(server.url);
  const { client } = await join(proxy.url, shop);
  server.stream('orders').broadcast([order(1)]);
  const { values } = await watchLive(client.stream('orders'));
  proxy.cut();
  server.stream('orders').broadcast([order(2), order(1)]);
  await until(() => values.at(-1)?.length === 2);
  server.stream('orders').broadcast([order(3), order(2), order(1)]);
  await until(() => values.at(-1)?.length === 3);
  expect(values.at(-1)).toEqual([order(3), order(2), order(1)]);
  expect(values.at(-1)![2]).toBe(values[0]![0]);
});

it('is live when it is empty, also from a source', async () => {
  const { server } = await serve(shop, { streams: { orders: { source: () => of([]) } } });
  const { client } = await join(server.url, shop);
  expect(await client.stream('orders').snapshot()).toEqual([]);
});

it('refuses a repeated key, and too many rows or characters, and keeps the list before', async () => {
  const { server, orders, show } = await watchedList();
  await show([order(1)]);
  const broadcasting = (rows: z.infer<typeof Order>[]) => () =>
    server.stream('orders').broadcast(rows);
  const error = (code: string, text: string) =>
    expect.objectContaining({ code, message: expect.stringContaining(text) });
  expect(broadcasting([order(17), order(2), order(17)])).toThrow(error('INVALID', '"17"'));
  expect(broadcasting(upTo(10_001).map((id) => order(id)))).toThrow(error('TOO_LARGE', '10000'));
  expect(broadcasting([order(1, 'x'.repeat(2 ** 22))])).toThrow(error('TOO_LARGE', '4194304'));
  expect(await orders.snapshot()).toEqual([order(1)]);
});

it('shows no list of which a client cannot read one row', async () => {
  const strict = defineChannel({
    streams: {
      orders: defineStream({
        list: Order.extend({ status: z.literal('new') }),
        key: ({ id }) => id,
      }),
    },
  });
  const { server } = await serve(shop);
  const { client, errors } = await join(server.url, strict);
  const lists = record(client.stream('orders').latest$);
  await watchLive(client.stream('orders'));
  for (const [index, status] of ['new', 'lost', 'new'].entries()) {
    const count = lists.length;
    server.stream('orders').broadcast([order(index), order(9, status)]);
    await until(() => lists.length > count);
  }
  expect(lists.slice(-3)).toEqual([[order(0), order(9)], undefined, [order(2), order(9)]]);
  expect(errors).toHaveLength(1);
});

it('sends no splice to a client that has not asked for them', async () => {
  const { server } = await serve(shop);
  server.stream('orders').broadcast([order(1), order(2)]);
  const topics = [{ id: 1, stream: 'orders' }];
  const raw = await rawV1(server.url, { streams: true, changes: true, topics });
  await until(() => raw.frames('status').length > 1);
  server.stream('orders').broadcast([order(2)]);
  await until(() => raw.frames('states').length === 2);
  expect(raw.frames('states')[1].d).toEqual(['', [[order(2)]]]);
});

it('crosses a backplane, and reaches a node that starts later', async () => {
  const cluster = memoryCluster();
  const [first, second] = [await cluster.listen(shop), await cluster.listen(shop)];
  const { createSocket, frames } = tap();
  const rows = upTo(50).map((id) => order(id));
  first.server.stream('orders').broadcast(rows);
  const seen = watch(dial(second.server.url, shop, { createSocket }).client.stream('orders'));
  await passUntil(() => seen.values.length === 1);
  first.server.stream('orders').broadcast([order(50), ...rows]);
  await passUntil(() => seen.values.length === 2);
  expect(frames('states').at(-1).d).toEqual(['', ['splice', [order(50)], [0, 50]]]);
  const late = watch(dial((await cluster.listen(shop)).server.url, shop).client.stream('orders'));
  await passUntil(() => late.values.length === 1);
  expect(late.values).toEqual([seen.values[1]]);
});
