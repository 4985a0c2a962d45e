/* What saved messages and timers do on every built-in store. It runs on the real clock, and waits for no pause. */
import { ActorwireError } from 'actorwire';
import type { EntityStore } from 'actorwire/entities';
import { expect, test } from 'vitest';
import { deferred, eventually, upTo } from '../support.js';
import { openPads } from './support.js';

const HOUR = 3_600_000;
const refusal = new ActorwireError('NO_STOCK', 'There is none left.');
const QUICK = { maxAttempts: 3, backoff: { initial: 1, max: 1 } };

/** @param open - Gives a function that gives a store on one new, empty database each time that it is called. */
export function testMessages(open: () => Promise<() => EntityStore> | (() => EntityStore)) {
  test("one sender's messages take effect once and in order, over many pages", async () => {
    const { pads, notesOf, attempts, errors } = openPads({ store: (await open())() });
    const textsOf = (sender: string) => upTo(250).map((n) => `${sender}${n}`);
    for (const text of textsOf('a')) pads.get('a').tell('send', 'r', text);
    pads.get('b').tell('send', 'r', ...textsOf('b'));
    const notes = await notesOf('r');
    expect(notes.filter((text) => text[0] === 'a')).toEqual(textsOf('a'));
    expect(notes.filter((text) => text[0] === 'b')).toEqual(textsOf('b'));
    expect(new Set(attempts.map(({ messageId }) => messageId)).size).toBe(500);
    expect([attempts.length, errors]).toEqual([500, []]);
  });

  test('a message is undone with its turn, and outlives a sender that is deleted', async () => {
    const { pads, notesOf } = openPads({ store: (await open())() });
    await expect(pads.get('a').ask('sendAndFail', 'r', 'undone')).rejects.toThrow('its mind');
    await pads.get('a').ask('note', 'own');
    await pads.get('a').ask('sendAndGo', 'r', 'last words');
    expect([await notesOf('r'), await notesOf('a')]).toEqual([['last words'], []]);
  });

  test('cycles and sends to oneself work, and a deleted receiver starts anew', async () => {
    const { pads, notesOf } = openPads({ store: (await open())() });
    await pads.get('b').ask('note', 'old');
    await pads.delete('b');
    pads.get('a').tell('pass', ['a', 'b'], 5);
    pads.get('c').tell('pass', ['c'], 2);
    expect([await notesOf('a'), await notesOf('b'), await notesOf('c')]).toEqual([
      ['5', '3', '1'],
      ['4', '2', '0'],
      ['2', '1', '0'],
    ]);
  });

  test('any text is safe as a name, an id, a key, an argument or an error', async () => {
    const odd = `'"\\\0\n\ud800é😀%_;--${'x'.repeat(900)}`;
    const { pads, notesOf, failOn } = openPads({ store: (await open())(), name: `p${odd}` });
    const [from, to] = [`a${odd.repeat(4)}`, `b${odd.repeat(4)}`];
    failOn(['bad'], new ActorwireError('ODD', odd.slice(0, 8)));
    await pads.get(from).ask('send', to, odd, 'bad');
    await pads.get(to).ask('remind', odd, Date.now() + HOUR, odd);
    expect(await notesOf(to)).toEqual([odd]);
    expect(Object.keys(await pads.get(to).ask('reminders'))).toEqual([odd]);
    expect(await pads.parked()).toMatchObject([{ id: to, error: expect.stringContaining(`'"`) }]);
    expect([await pads.retry(odd), await pads.discard(odd)]).toEqual([false, false]);
  });

  test('a message that keeps failing is parked, and holds up only its own sender', async () => {
    const { pads, notesOf, failOn, attempts, errors } = openPads({
      store: (await open())(),
      delivery: QUICK,
    });
    failOn(['bad']);
    await pads.get('a').ask('send', 'r', 'first', 'bad', 'behind');
    await eventually(async () => expect(await pads.parked()).toHaveLength(1));
    await pads.get('a').ask('send', 'r', 'later');
    await pads.get('b').ask('send', 'r', 'other');
    await pads.get('r').ask('remind', 'key', 0, 'timer');
    expect((await notesOf('r')).toSorted()).toEqual(['first', 'other', 'timer']);

    const [{ messageId } = { messageId: '' }] = await pads.parked();
    expect(await pads.parked()).toEqual([
      { messageId, id: 'r', message: 'note', args: ['bad'], attempts: 3, error: 'It is broken.' },
    ]);
    const tries = attempts.filter(({ text }) => text === 'bad');
    expect(tries.map((one) => one.messageId)).toEqual([messageId, messageId, messageId]);
    expect(errors.map(({ message }) => message)).toEqual([expect.stringContaining(messageId)]);
    const waiting = await pads.waiting('r', 10);
    expect(waiting.map(({ args }) => args[0])).toEqual(['bad', 'behind', 'later']);

    failOn([]);
    expect(await pads.retry(messageId)).toBe(true);
    expect((await notesOf('r')).slice(3)).toEqual(['bad', 'behind', 'later']);
    expect([await pads.parked(), await pads.retry(messageId)]).toEqual([[], false]);
  });

  test("a handler's own verdict parks at once, and a discard lets those behind go on", async () => {
    const { pads, notesOf, failOn } = openPads({ store: (await open())() });
    failOn(['bad'], refusal);
    for (const sender of ['a', 'b', 'c']) pads.get(sender).tell('send', 'r', 'bad', sender);
    expect(await notesOf('r')).toEqual([]);
    const parked = await pads.parked();
    expect(parked).toMatchObject(
      upTo(3).map(() => ({ attempts: 1, error: 'NO_STOCK: There is none left.' })),
    );
    expect(await pads.parked({ after: parked[0]!.messageId, limit: 1 })).toEqual([parked[1]]);
    for (const { messageId } of parked) expect(await pads.discard(messageId)).toBe(true);
    expect((await notesOf('r')).toSorted()).toEqual(['a', 'b', 'c']);
  });

  test('only a parked message can be retried or discarded, and only by its receivers', async () => {
    const store = (await open())();
    const slow = { backoff: { initial: HOUR, random: () => 1 } };
    const { pads, failOn, attempts, system } = openPads({ store, delivery: slow });
    const others = openPads({ store, name: 'other' });
    failOn(['paused']);
    await pads.get('a').ask('send', 'r', 'paused');
    await system.settled();
    failOn(['bad'], refusal);
    await pads.get('b').ask('send', 'r', 'bad');
    await system.settled();
    const [paused, bad] = attempts.map(({ messageId }) => messageId) as [string, string];
    expect([await pads.retry(paused), await pads.discard(paused)]).toEqual([false, false]);
    expect([await others.pads.retry(bad), await others.pads.discard(bad)]).toEqual([false, false]);
    expect([await others.pads.parked(), attempts.length]).toEqual([[], 2]);
    expect(await pads.waiting('r', 10)).toHaveLength(2);
  });

  test('a node that starts finds the messages, timers and attempts that another left', async () => {
    const newStore = await open();
    const first = openPads({ store: newStore() });
    const later = Date.now() + HOUR;
    first.failOn(['bad'], refusal);
    await first.pads.get('b').ask('send', 'r', 'bad');
    await first.pads.get('r').ask('remind', 'later', later, 'later');
    await first.system.settled();
    const [begun, gate] = [deferred(), deferred()];
    first.before = () => (begun.resolve(), gate.promise);
    await first.pads.get('a').ask('send', 'r', 'running', 'left', 'behind');
    await begun.promise;
    const closing = first.pads.close();
    setImmediate(gate.resolve);
    await closing;

    const second = openPads({ store: newStore() });
    await eventually(() => expect(second.attempts.map(({ text }) => text)).toContain('behind'));
    expect(await second.notesOf('r')).toEqual(['running', 'left', 'behind']);
    expect(await second.pads.get('r').ask('reminders')).toEqual({ later });
    expect(await second.pads.parked()).toMatchObject([{ args: ['bad'], attempts: 1 }]);
  });

  test('two nodes with no placement race for each message, and it takes effect once', async () => {
    const newStore = await open();
    const nodes = [openPads({ store: newStore() }), openPads({ store: newStore() })];
    await Promise.all(
      nodes.map(async ({ pads }, index) => {
        for (const n of upTo(15)) await pads.get(`s${index}`).ask('send', 'r', `${index}:${n}`);
      }),
    );
    await Promise.all(nodes.map(({ system }) => system.settled()));
    const notes = await openPads({ store: newStore() }).notesOf('r');
    expect(notes.toSorted((a, b) => a[0]!.localeCompare(b[0]!))).toEqual(
      [0, 1].flatMap((index) => upTo(15).map((n) => `${index}:${n}`)),
    );
  });

  test('a timer replaces the one of its key, and runs once', async () => {
    const newStore = await open();
    const { pads, notesOf } = openPads({ store: newStore() });
    const pad = pads.get('r');
    const later = Date.now() + HOUR;
    await pad.ask('remind', 'a', later, 'replaced');
    await pad.ask('remind', 'b', later, 'removed');
    await pad.ask('remind', 'c', new Date(later), 'kept');
    await pad.ask('remind', 'a', Date.now() + 30, 'ran');
    await pad.ask('forget', 'b');
    await eventually(async () => expect(await pad.ask('notes')).toEqual(['ran']));
    expect([await notesOf('r'), await pad.ask('reminders')]).toEqual([['ran'], { c: later }]);
    expect(await pads.waiting('r', 10)).toMatchObject([{ timer: 'c', due: later }]);
    expect(await openPads({ store: newStore() }).pads.get('r').ask('reminders')).toEqual({
      c: later,
    });
  });

  test('a deletion removes the timers, parked or not, and leaves the messages', async () => {
    const { pads, failOn, system } = openPads({ store: (await open())() });
    failOn(['bad'], refusal);
    for (const id of ['x', 'y']) {
      await pads.get(id).ask('remind', 'later', Date.now() + HOUR, 'never');
      await pads.get(id).ask('remind', 'parked', 0, 'bad');
    }
    await pads.get('a').ask('send', 'x', 'bad');
    await system.settled();
    expect(await pads.parked()).toHaveLength(3);
    await pads.get('x').ask('clear');
    await pads.delete('y');
    expect([await pads.waiting('y', 10), await pads.get('x').ask('reminders')]).toEqual([[], {}]);
    expect(await pads.waiting('x', 10)).toMatchObject([{ timer: undefined, args: ['bad'] }]);
    expect(await pads.parked()).toHaveLength(1);
  });
}
