/* The newest value of a key wins, and a limit counts what is held now, with a backplane as without. */
import { Subject, switchMap, throwError, timer } from 'rxjs';
import { describe, expect, it } from 'vitest';
import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';
import { memoryCluster, pass, passUntil } from '../../cluster/support.js';
import { dial, fakeClock, record, serve, upTo, watch } from '../../support/channel.js';

const Row = z.object({ id: z.string(), n: z.number() });
type Row = z.infer<typeof Row>;
const board = defineChannel({
  streams: { rows: defineStream({ state: Row, key: ({ id }) => id }) },
});

describe.each(['one node', 'a backplane'])('on %s', (where) => {
  /** A watched stream whose source the test feeds. With a backplane, `other` broadcasts from another node. */
  async function start(maxKeys?: number) {
    const runs: Subject<Row>[] = [];
    const source = () => runs[runs.push(new Subject()) - 1]!;
    const options = { streams: { rows: { source } }, maxKeys };
    const cluster = where === 'a backplane' ? memoryCluster() : void fakeClock();
    const { server } = await (cluster ? cluster.listen(board, options) : serve(board, options));
    const other = cluster ? (await cluster.listen(board)).server : server;
    const rows = dial(server.url, board).client.stream('rows');
    const [{ statuses }, maps] = [watch(rows), record(rows.latest$)];
    await passUntil(() => runs.length === 1);
    const shows = async (expected: Record<string, number>) => {
      const shown = () => Object.fromEntries([...maps.at(-1)!].map(([id, { n }]) => [id, n]));
      await passUntil(() => statuses.at(-1) === 'live');
      await passUntil(() => Object.entries(expected).every(([id, n]) => shown()[id] === n));
      expect(shown()).toEqual(expected);
    };
    const give = (run: number, values: Record<string, number>) =>
      Object.entries(values).forEach(([id, n]) => runs[run]!.next({ id, n }));
    return { runs, give, shows, own: server.stream('rows'), other: other.stream('rows') };
  }

  it('a slow first load neither overwrites a broadcast nor brings back a retired row', async () => {
    const { give, shows, own, other } = await start();
    other.broadcast({ id: 'a', n: 2 });
    other.retire('b');
    await pass(100);
    own.broadcast({ id: 'c', n: 2 });
    own.retire('d');
    give(0, { a: 1, b: 1, c: 1, d: 1, e: 1 });
    await shows({ a: 2, c: 2, e: 1 });
  });

  it('what a source gives after its load wins over an earlier broadcast, and loses to a later one', async () => {
    const { give, shows, own } = await start();
    give(0, { a: 1, b: 1 });
    await shows({ a: 1, b: 1 });
    own.broadcast({ id: 'a', n: 2 });
    give(0, { a: 3, b: 2 });
    own.broadcast({ id: 'b', n: 3 });
    own.broadcast({ id: 'last', n: 0 });
    await shows({ a: 3, b: 3, last: 0 });
  });

  it("a failed run's keys do not count against its restart", async () => {
    const { runs, give, shows } = await start(3);
    give(0, { a: 1, b: 1, c: 1 });
    await shows({ a: 1, b: 1, c: 1 });
    runs[0]!.error(new Error('The cursor broke.'));
    await passUntil(() => runs.length === 2);
    give(1, { d: 1, e: 1, a: 2 });
    await shows({ d: 1, e: 1, a: 2 });
  });

  it('a retirement makes room for a key at once', async () => {
    const { give, shows, own } = await start(2);
    give(0, { given: 0 });
    for (const id of ['a', 'b']) own.broadcast({ id, n: 1 });
    await shows({ given: 0, a: 1, b: 1 });
    expect(() => own.broadcast({ id: 'c', n: 1 })).toThrow('maxKeys');
    own.retire('a');
    own.broadcast({ id: 'c', n: 1 });
    await shows({ given: 0, b: 1, c: 1 });
  });
});

it('a source that fails slowly backs off too', async () => {
  fakeClock();
  let runs = 0;
  const source = () => (
    runs++,
    timer(1500).pipe(switchMap(() => throwError(() => new Error('No.'))))
  );
  const { server } = await serve(board, { streams: { rows: { source } } });
  const { client } = dial(server.url, board);
  watch(client.stream('rows'));
  await passUntil(() => runs === 1);
  const random = Math.random;
  Math.random = () => 1;
  await pass(30_000).finally(() => (Math.random = random));
  // With no backoff there would be nineteen.
  expect(runs).toBe(8);
});

it('states are limited by the memory that they take, with the cost of each value of params', async () => {
  const each = defineChannel({ streams: { n: defineStream({ params: z.int(), state: z.int() }) } });
  const { server } = await serve(each, { maxStateBytes: 100_000 });
  const refused = upTo(100).filter((id) => {
    try {
      return server.stream('n', id).broadcast(1);
    } catch (error) {
      return String(error).includes('maxStateBytes');
    }
  });
  expect(refused).toEqual(upTo(39, 61));
  expect(server.stats().queues.stateBytes).toBeLessThanOrEqual(100_000);
  server.stream('n', 0).broadcast(2);
  server.stream('n', 1).retire();
  server.stream('n', 99).broadcast(1);
  expect(server.stats().refusals.maxStateBytes).toBe(39);
});
