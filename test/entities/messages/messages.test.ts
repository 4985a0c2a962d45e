import { Actor, ActorwireError } from 'actorwire';
import { Entity, memoryStore, spawnEntities, type EntityStore } from 'actorwire/entities';
import { of } from 'rxjs';
import { describe, expect, test, vi } from 'vitest';
import * as z from 'zod';
import { memoryPlacement } from '../../sim/cluster/placement-driver.js';
import { PlacementServer } from '../../sim/cluster/placement-server.js';
import { instantNetwork } from '../../sim/cluster/placement-support.js';
import {
  advance,
  deferred,
  faultyStore,
  newSystem,
  savedState,
  settle,
  upTo,
  useFakeClock,
} from '../support.js';
import { openPads, PAD, Pad } from './support.js';

const EXACT = { maxAttempts: 4, backoff: { initial: 1000, max: 3000, random: () => 1 } };
const textsOf = (attempts: { text: string }[]) => attempts.map(({ text }) => text);

describe('sending', () => {
  test('the receiver is woken once the turn is saved, with no timer', async () => {
    useFakeClock();
    const store = faultyStore();
    const { pads, attempts } = openPads({ store });
    await pads.get('a').ask('notes');
    const release = store.hold();
    pads.get('a').tell('send', 'r', 'hello');
    await settle();
    expect(attempts).toEqual([]);
    release();
    await settle();
    expect(await savedState(store, 'r', 'pad')).toEqual(['hello']);
  });

  test('a sweep finds a message whose write was never confirmed', async () => {
    useFakeClock();
    const store = faultyStore();
    const { pads, attempts } = openPads({ store });
    await settle();
    store.errorAfterSave = new ActorwireError('OUTCOME_UNKNOWN', 'The line broke.');
    await expect(pads.get('a').ask('send', 'r', 'hello')).rejects.toThrow('The line broke');
    await advance(5000);
    expect(textsOf(attempts)).toEqual(['hello']);
  });

  test('entities with no store send to each other, and keep apart even under one name', async () => {
    const first = openPads();
    const desk = { ...first, attempts: [] };
    const twins = spawnEntities(first.system, 'pad', () => new Pad(desk), PAD);
    await first.pads.get('a').ask('run', (ctx) => ctx.send(twins.get('a'), 'note', 'twin'));
    await first.pads.get('a').ask('remind', 'key', Date.now() + 60_000, 'own');
    expect([await first.notesOf('a'), await twins.get('a').ask('notes')]).toEqual([[], ['twin']]);
    expect(await twins.get('a').ask('reminders')).toEqual({});
  });

  test('a send that no commit could make is refused with the reason', async () => {
    const { load, save, alarms, prune } = memoryStore();
    const own = { load, save, alarms, prune };
    const sendTo = (from: ReturnType<typeof openPads>, to: ReturnType<typeof openPads>) =>
      from.pads.get('a').ask('run', (ctx) => ctx.send(to.pads.get('b'), 'note', ''));
    const invalid = (text: string) => ({ code: 'INVALID', message: expect.stringContaining(text) });
    await expect(sendTo(openPads(), openPads())).rejects.toMatchObject(invalid('the same store'));
    const plain = openPads({ store: own });
    await expect(sendTo(plain, plain)).rejects.toMatchObject(invalid('cannot save messages'));
    await expect(plain.pads.get('a').ask('remind', 'k', 0, '')).rejects.toMatchObject(
      invalid('cannot save messages'),
    );
    await plain.pads.get('a').ask('note', 'works');
    expect([await plain.notesOf('a'), await plain.pads.parked()]).toEqual([['works'], []]);
  });

  test('bad arguments and limits fail the call, and a turn that catches them goes on', async () => {
    const { pads, notesOf } = openPads();
    const to = pads.get('r');
    const codes = await pads.get('a').ask('run', (ctx) =>
      [
        () => ctx.send(ctx.self as never as typeof to, 'note', ''),
        () => ctx.send(to, 'run', () => {}),
        () => ctx.send(to, 'note', 'x'.repeat(2 ** 18)),
        () => ctx.schedule('key', NaN, 'note', ''),
        () => ctx.schedule('k'.repeat(1001), 0, 'note', ''),
        () => ctx.send(to, 'note', 'fine'),
      ].map((act) => {
        try {
          return act();
        } catch (error) {
          return (error as ActorwireError).code;
        }
      }),
    );
    expect(codes).toEqual(['INVALID', 'INVALID', 'TOO_LARGE', 'INVALID', 'INVALID', undefined]);
    const many = upTo(10_001).map(String);
    await expect(pads.get('a').ask('send', 'r', ...many)).rejects.toThrow('10000 messages');
    const large = upTo(17).map(() => 'x'.repeat(250_000));
    await expect(pads.get('a').ask('send', 'r', ...large)).rejects.toThrow('4194304 characters');
    expect(await notesOf('r')).toEqual(['fine']);
  });

  test('a backlog stays in the store, and calls get in between its messages', async () => {
    const store = faultyStore();
    const pages = vi.spyOn(store.messages!, 'pages');
    const desk = openPads({ store });
    const gate = deferred();
    desk.before = () => gate.promise;
    const release = store.hold();
    for (const n of upTo(30)) desk.pads.get('a').tell('send', 'r', ...upTo(100).map(() => `${n}`));
    await settle();
    release();
    await settle();
    expect(pages).toHaveBeenCalledTimes(1);
    expect(Math.max(...store.commits.flat().map((w) => w.messages?.added.length ?? 0))).toBe(1000);
    const seen = Promise.resolve(desk.pads.get('r').ask('notes'));
    await settle();
    gate.resolve();
    expect(await seen).toHaveLength(1);
    expect(await desk.notesOf('r')).toHaveLength(3000);
  });

  test('more receivers than are woken at once all get theirs, with no timer', async () => {
    useFakeClock();
    const { pads, attempts } = openPads();
    await pads.get('a').ask('run', (ctx) => {
      for (const n of upTo(5000)) ctx.send(pads.get(`r${n}`), 'note', '');
    });
    while (attempts.length < 5000) await settle();
    expect(new Set(attempts.map(({ id }) => id)).size).toBe(5000);
  });

  test('messageId repeats only for a call with the same key of once', async () => {
    const desk = openPads();
    desk.failOn(['x']);
    const [a, b] = [desk.pads.get('a'), desk.pads.get('b')];
    for (const ref of [a.once('k'), a.once('k'), b.once('k'), a, a]) {
      await expect(ref.ask('note', 'x')).rejects.toThrow('broken');
    }
    const ids = desk.attempts.map(({ messageId }) => messageId);
    expect(ids.map((id) => ids.indexOf(id))).toEqual([0, 0, 2, 3, 4]);
    expect(await a.ask('run', (ctx) => ctx.messageId === ctx.messageId)).toBe(true);
  });
});

describe('attempts', () => {
  test.each(['resume', 'restart', 'stop'] as const)(
    'the pauses grow, under the supervision %s',
    async (supervision) => {
      useFakeClock();
      const desk = openPads({ delivery: EXACT, supervision });
      const [start, times] = [Date.now(), [] as number[]];
      desk.before = () => {
        times.push(Date.now() - start);
        throw new ActorwireError('TIMEOUT', 'The provider is slow.');
      };
      await desk.pads.get('a').ask('send', 'r', 'x');
      await advance(20_000);
      expect(times).toEqual([0, 1000, 3000, 6000]);
      expect(await desk.pads.parked()).toMatchObject([{ attempts: 4 }]);
    },
  );

  test('an outage of the store uses up none', async () => {
    useFakeClock();
    const store = faultyStore();
    const desk = openPads({ store, delivery: { maxAttempts: 1 } });
    desk.before = () => void (desk.attempts.length === 1 && (store.isDown = true));
    await desk.pads.get('a').ask('send', 'r', 'x', 'y');
    await advance(90_000, 3000);
    let isSettled = false;
    void desk.system.settled().then(() => (isSettled = true));
    await advance(5000);
    expect(isSettled).toBe(false);
    store.isDown = false;
    await advance(5000);
    expect([isSettled, await desk.notesOf('r')]).toEqual([true, ['x', 'y']]);
  });

  test('a message that the class lacks, or that meets a newer state, waits for the deploy', async () => {
    useFakeClock();
    const store = memoryStore();
    const versioned = { store, version: 2, migrate: (saved: unknown) => saved };
    const newer = openPads(versioned);
    await newer.pads.get('new').ask('note', 'first');
    await newer.pads.close();
    class Old extends Entity<Old, string[]> {}
    const old = newSystem();
    const olds = spawnEntities(old.system, 'pad', () => new Old(), {
      ...PAD,
      store,
      delivery: EXACT,
    });
    const sender = openPads({ store, name: 'sender' });
    await sender.pads.get('a').ask('run', (ctx) => {
      for (const id of ['new', 'plain']) ctx.send(newer.pads.get(id), 'note', id);
    });
    await old.system.settled();
    expect([await olds.waiting('new', 1), await olds.waiting('plain', 1)]).toMatchObject([
      [{ attempts: 1, error: expect.stringContaining('version') }],
      [{ attempts: 1, error: expect.stringContaining('Old has no message "note"') }],
    ]);
    await olds.close();
    const deployed = openPads(versioned);
    await advance(1000);
    expect([await deployed.notesOf('new'), await deployed.notesOf('plain')]).toEqual([
      ['first', 'new'],
      ['plain'],
    ]);
  });

  test('a start that fails, a bad state and a stream all end as parked', async () => {
    useFakeClock();
    class Odd extends Entity<Odd, number> {
      protected override started() {
        if (this.id === 'start') throw new Error('No start.');
      }
      send() {
        for (const id of ['start', 'state']) this.ctx.send(odds.get(id), 'set', -1);
        this.ctx.send(odds.get('stream'), 'stream');
      }
      set(value: number) {
        this.setState(value);
      }
      stream() {
        return of(1);
      }
    }
    const options = { state: z.number().min(0), initial: () => 0, delivery: EXACT };
    const odds = spawnEntities(newSystem().system, 'odd', () => new Odd(), options);
    await odds.get('a').ask('send');
    await advance(10_000);
    expect(await odds.parked()).toMatchObject([
      { id: 'start', attempts: 4, error: expect.stringContaining('No start.') },
      { id: 'state', attempts: 4, error: expect.stringContaining('INVALID') },
      { id: 'stream', attempts: 4, error: expect.stringContaining('answers with a stream') },
    ]);
  });

  test('of the messages in a write that the store refuses, only its cause fails', async () => {
    useFakeClock();
    const inner = memoryStore();
    const save: EntityStore['save'] = async (writes) => {
      if (!writes.some(({ entity }) => entity?.data.includes('bad'))) return inner.save(writes);
      throw new ActorwireError('INVALID', 'A constraint says no.');
    };
    const { pads, notesOf } = openPads({ store: { ...inner, save }, delivery: EXACT });
    pads.get('a').tell('send', 'r', 'a1', 'bad', 'a2');
    pads.get('b').tell('send', 'r', 'b1', 'b2');
    await advance(10_000);
    expect(await notesOf('r')).toEqual(['a1', 'b1', 'b2']);
    expect(await pads.parked()).toMatchObject([
      { args: ['bad'], error: expect.stringContaining('constraint') },
    ]);
  });
});

describe('timers', () => {
  test('one runs at its time, after its entity has stopped', async () => {
    useFakeClock();
    const { pads, attempts, running } = openPads();
    await pads.get('r').ask('remind', 'key', Date.now() + 100_000, 'now');
    await advance(99_999, 3000);
    expect([attempts, running()]).toEqual([[], []]);
    await advance(1);
    expect(textsOf(attempts)).toEqual(['now']);
  });

  test('one that is due never runs once a turn has replaced or removed it', async () => {
    const desk = openPads();
    const pad = desk.pads.get('r');
    const gate = deferred();
    desk.before = () => gate.promise;
    await pad.ask('run', (ctx) => {
      for (const [time, key] of ['slow', 'replaced', 'removed', 'undone'].entries()) {
        ctx.schedule(key, time, 'note', key);
      }
    });
    await settle();
    pad.tell('remind', 'replaced', 0, 'anew');
    pad.tell('forget', 'removed');
    const undone = pad.ask('run', (ctx) => {
      ctx.unschedule('undone');
      throw new Error('No.');
    });
    gate.resolve();
    await expect(undone).rejects.toThrow('No.');
    expect(await desk.notesOf('r')).toEqual(['slow', 'undone', 'anew']);
  });

  test('one that is due goes before a backlog of slow messages', async () => {
    useFakeClock();
    const desk = openPads();
    desk.before = () => new Promise((resolve) => setTimeout(resolve, 1000));
    await desk.pads.get('r').ask('remind', 'key', Date.now() + 1500, 'timer');
    await desk.pads.get('a').ask('send', 'r', '1', '2', '3', '4');
    await advance(5000);
    expect(textsOf(desk.attempts)).toEqual(['1', '2', 'timer', '3', '4']);
  });

  test("scheduled shows the turn's changes, and loses a timer that is discarded", async () => {
    const { pads, failOn, system } = openPads();
    failOn(['bad'], new ActorwireError('NO', 'No.'));
    const seen = await pads.get('r').ask('run', (ctx) => {
      const before = ctx.scheduled;
      ctx.schedule('key', 5, 'note', 'bad');
      return [before, ctx.scheduled, ctx.alarmTime];
    });
    expect(seen).toEqual([new Map(), new Map([['key', 5]]), undefined]);
    await system.settled();
    expect(await pads.get('r').ask('reminders')).toEqual({ key: 5 });
    await pads.discard((await pads.parked())[0]!.messageId);
    await system.settled();
    expect(await pads.get('r').ask('reminders')).toEqual({});
  });

  test('an entity has a limited number, and may still replace them', async () => {
    const pad = openPads().pads.get('r');
    const later = Date.now() + 60_000;
    await pad.ask('run', (ctx) =>
      upTo(10_000).forEach((n) => ctx.schedule(`${n}`, later, 'notes')),
    );
    await expect(pad.ask('remind', 'more', later, '')).rejects.toMatchObject({
      code: 'OVERLOADED',
    });
    await pad.ask('remind', '7', later + 1, '');
    expect((await pad.ask('reminders'))[7]).toBe(later + 1);
  });

  test('one that another process has set runs, though the entity had an older state', async () => {
    useFakeClock();
    const store = memoryStore();
    const [here, there] = [openPads({ store }), openPads({ store })];
    await here.pads.get('r').ask('notes');
    await there.pads.get('r').ask('remind', 'key', Date.now() + 1000, 'ran');
    await there.pads.close();
    await advance(1000);
    expect(await here.notesOf('r')).toEqual(['ran']);
  });
});

test('with a placement, each message runs once on its owner, whichever node sweeps', async () => {
  useFakeClock();
  const [store, server] = [memoryStore(), new PlacementServer(() => Date.now())];
  const nodes = upTo(3).map(() =>
    openPads({ store, placement: memoryPlacement(server, instantNetwork().dial) }),
  );
  await settle();
  await nodes[1]!.pads.get('r').ask('remind', 'key', Date.now() + 10_000, 'timer');
  await nodes[0]!.pads.get('a').ask('send', 'r', 'one', 'two');
  await nodes[0]!.system.settled();
  expect(textsOf(nodes[1]!.attempts)).toEqual(['one', 'two']);
  await advance(15_000);
  expect(nodes.map(({ attempts }) => textsOf(attempts))).toEqual([[], ['one', 'two', 'timer'], []]);
});

test('settled follows mail from actors to entities and back, and waits for its saves', async () => {
  const store = faultyStore();
  const desk = openPads({ store });
  class Relay extends Actor<Relay> {
    async relay(count: number) {
      await settle();
      desk.pads.get('a').tell('send', 'r', String(count));
    }
  }
  const relay = desk.system.spawn(() => new Relay());
  desk.before = (text) => void (text !== '0' && relay.tell('relay', Number(text) - 1));
  relay.tell('relay', 12);
  await desk.system.settled();
  expect(await savedState(store, 'r', 'pad')).toHaveLength(13);
});
