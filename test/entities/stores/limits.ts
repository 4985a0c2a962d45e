/* What the stores of `actorwire/entities` must do beyond `storeSuite`. */
import type { EntityStore } from 'actorwire/entities';
import { expect, test } from 'vitest';
import { upTo } from '../support.js';
import { stored, write } from './suite.js';

export const keysOf = (...ids: string[]) => ids.map((id) => ({ name: 'n', id }));

export const versionsOf = async (store: EntityStore, ...ids: string[]) =>
  (await store.load(keysOf(...ids))).map(({ entity }) => entity?.version);

/** What a user adds to the tables, and a part of the message with which it refuses `{"is":"bad"}`. */
export type Rule = [name: string, sql: string, message: string];

export function refusalSuite(
  rules: Rule[],
  open: () => Promise<{ store: EntityStore; exec(sql: string): unknown }>,
) {
  test.each(rules)(
    'makes none of a batch that %s refuses, and names the cause',
    async (_, sql, text) => {
      const { store, exec } = await open();
      await store.save([write('a', undefined, stored('v1')), write('b', undefined, stored('v2'))]);
      await exec(sql);
      const good = write('a', 'v1', stored('v3'));
      // It takes the version of `b`, which a unique index refuses.
      const bad = stored('v2', { data: '{"is":"bad"}' });
      for (const guilty of [
        write('c', undefined, bad),
        write('b', 'v2', { ...bad, version: 'v3' }),
      ]) {
        await expect(store.save([good, guilty])).rejects.toMatchObject({
          code: 'INVALID',
          message: expect.stringContaining(text),
          cause: { message: expect.stringContaining(text) },
        });
      }
      expect(await versionsOf(store, 'a', 'b', 'c')).toEqual(['v1', 'v2', undefined]);
      expect(await store.save([good])).toEqual([true]);
    },
  );
}

export function loadLimitSuite(open: () => EntityStore | Promise<EntityStore>) {
  test('loads only the first keys once they hold 4 MiB, and always one', async () => {
    const store = await open();
    const mebibytes = (count: number) => `"${'x'.repeat(count * 2 ** 20)}"`;
    const records = upTo(2).map((n) => ({ data: mebibytes(1) + n, expiresAt: 9e12 }));
    await store.save([
      write('state', undefined, stored('s', { data: mebibytes(3) })),
      write('records', undefined, stored('r'), records),
      write('huge', undefined, stored('h', { data: mebibytes(5) })),
    ]);
    const first = await store.load(keysOf('none', 'records', 'state', 'huge', 'none'));
    expect(first.map(({ entity, records }) => [entity?.version, records.length])).toEqual([
      [undefined, 0],
      ['r', 2],
      ['s', 0],
    ]);
    expect(await versionsOf(store, 'huge', 'state')).toEqual(['h']);
    expect(await store.load(keysOf(...upTo(1000).map(String)))).toHaveLength(1000);
    expect(await store.load([])).toEqual([]);
  });
}
