/* What every built-in store must do with messages and timers, seen from below the entities. */
import { expect, test } from 'vitest';
import type { NewMessage } from '../../../src/entities/stores/message-store.js';
import { testMessages } from '../messages/suite.js';
import { upTo } from '../support.js';
import type { Database } from './database.js';

const receiver = (id: string) => ({ name: 'n', id });

const message = (messageId: string, id: string, sender: string, data = '{}'): NewMessage => ({
  ...{ ...receiver(id), messageId, sender, data },
  ...{ timer: undefined, time: 0 },
});

const timer = (messageId: string, id: string, time: number, data = '{}'): NewMessage => ({
  ...{ ...receiver(id), messageId, time, data },
  ...{ timer: `key of ${messageId}`, sender: undefined },
});

export function messageSuite(create: () => Database | Promise<Database>) {
  testMessages(async () => (await create()).connect);

  const open = async () => {
    const { connect } = await create();
    const store = connect();
    const messages = store.messages!;
    let writes = 0;
    /** A write of an entity that is new. */
    const writeOf = (id: string, changes: object) => ({
      ...{ ...receiver(id), expected: undefined, records: [] },
      entity: { version: 'v', data: '{}', alarm: undefined, expiresAt: undefined },
      messages: { taken: [], removed: [], added: [], ...changes },
    });
    return {
      ...{ connect, store, messages, writeOf },
      add: (...added: NewMessage[]) => store.save([writeOf(`sender ${writes++}`, { added })]),
      fail: async (messageId: string, id: string, due: number | undefined, attempts = 1) =>
        (
          await messages.recordFailures([{ ...receiver(id), messageId, attempts, due, error: 'e' }])
        )[0],
      async page(id: string, now: number) {
        const [page] = await messages.pages([receiver(id)], now);
        return { ids: page!.messages.map(({ messageId }) => messageId), next: page!.next };
      },
    };
  };

  test('has no messages before the first, and sees the first of another process', async () => {
    const { connect, add, fail } = await open();
    const other = connect();
    const { messages } = other;
    expect(await other.load([receiver('r')])).toEqual([{ entity: undefined, records: [] }]);
    expect([await messages!.due('n', 9, 9), await messages!.parked('n', '', 9)]).toEqual([[], []]);
    expect(await messages!.pages([receiver('r')], 9)).toEqual([{ messages: [], next: undefined }]);
    expect([await messages!.retry('n', 'm'), await fail('m', 'r', 1)]).toEqual([undefined, false]);
    await add(timer('t', 'r', 5));
    expect((await other.load([receiver('r')]))[0]).toMatchObject({
      timers: [{ key: 'key of t', messageId: 't', time: 5 }],
    });
    expect(await messages!.due('n', 9, 9)).toEqual([{ id: 'r', time: 5 }]);
  });

  test('makes no part of a write that lacks a taken message, or has the wrong version', async () => {
    const { store, add, page, writeOf } = await open();
    await add(message('m1', 'a', 's'), message('m2', 'b', 's'), message('m3', 'c', 's'));
    const made = await store.save([
      writeOf('a', { taken: ['m1', 'gone'], added: [message('x', 'r', 'a')] }),
      { ...writeOf('b', { taken: ['m2'], added: [message('y', 'r', 'b')] }), expected: 'old' },
      writeOf('c', { taken: ['m3'], removed: ['gone'], added: [message('z', 'r', 'c')] }),
    ]);
    expect(made).toEqual([false, false, true]);
    const pages = await Promise.all(['a', 'b', 'c', 'r'].map((id) => page(id, 0)));
    expect(pages.map(({ ids }) => ids)).toEqual([['m1'], ['m2'], [], ['z']]);
    expect((await store.load([receiver('a')]))[0]?.entity).toBeUndefined();
  });

  test('lets one of two processes take a message, though neither writes a row', async () => {
    const { connect, add, writeOf } = await open();
    await add(message('m', 'r', 's'));
    const taking = { ...writeOf('r', { taken: ['m'] }), entity: undefined };
    const made = await Promise.all(upTo(4).map(() => connect().save([taking])));
    expect(made.flat().filter(Boolean)).toEqual([true]);
  });

  test('holds a lane behind a message that is not ready, and nothing else', async () => {
    const { messages, add, fail, page } = await open();
    const lane = (sender: string) => upTo(150).map((n) => message(`${sender}${n}`, 'r', sender));
    await add(...lane('parked'), ...lane('paused'), ...lane('second'), timer('t', 'r', 70));
    await fail('parked0', 'r', undefined);
    await fail('second1', 'r', 60);
    expect([await fail('paused0', 'r', 50), await fail('paused0', 'r', 1)]).toEqual([true, false]);
    expect(await page('r', 49)).toEqual({ ids: ['second0'], next: 50 });
    await fail('second0', 'r', undefined);
    expect([await messages.due('n', 49, 9), await messages.due('n', 50, 9)]).toEqual([
      [],
      [{ id: 'r', time: 50 }],
    ]);
    expect(await page('r', 70)).toEqual({
      ids: ['t', ...upTo(99).map((n) => `paused${n}`)],
      next: 0,
    });
    await fail('paused0', 'r', undefined, 2);
    await fail('t', 'r', undefined);
    expect([await page('r', 99), await messages.due('n', 99, 9)]).toEqual([{ ids: [] }, []]);
    expect(await messages.discard('n', 'second0')).toBe('r');
    expect(await page('r', 0)).toEqual({ ids: [], next: 60 });
  });

  test('finds every receiver and every lane, wherever a walk begins', async () => {
    const { messages, add, page } = await open();
    const ids = upTo(40).map((n) => `r${n}`);
    await add(...ids.map((id) => message(`to-${id}`, id, 's')), timer('late', 'z', 9));
    await add(...ids.map((id) => message(`from-${id}`, 'r0', id)));
    for (let walks = 0; walks < 5; walks++) {
      expect((await messages.due('n', 8, 99)).map(({ id }) => id).sort()).toEqual(ids.toSorted());
      expect((await messages.due('n', 9, 30)).map(({ time }) => time)).toEqual(Array(30).fill(0));
      expect((await page('r0', 0)).ids).toHaveLength(41);
    }
  });

  test('ends a page at 256 KiB, and the pages of one read at 4 MiB', async () => {
    const { messages, add, page } = await open();
    const data = `"${'x'.repeat(150_000)}"`;
    const ids = upTo(20).map((n) => `r${n}`);
    for (const id of ids) await add(...upTo(3).map((n) => message(`${id}-${n}`, id, 's', data)));
    await add(...upTo(3).map((n) => timer(`t${n}`, 'timed', 3 - n, data)));
    expect(await page('timed', 3)).toEqual({ ids: ['t2', 't1'], next: 0 });
    const pages = await messages.pages(ids.map(receiver), 0);
    expect(pages.map((each) => [each.messages.length, each.next])).toEqual(Array(14).fill([2, 0]));
    expect(pages[13]!.messages[1]).toEqual({
      ...message('r13-1', 'r13', 's', data),
      attempts: 0,
      due: 0,
    });
  });
}
