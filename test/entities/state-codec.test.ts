import { Entity, memoryStore, spawnEntities, type EntityOptions } from 'actorwire/entities';
import { firstValueFrom } from 'rxjs';
import { describe, expect, test } from 'vitest';
import * as z from 'zod';
import { newSystem, savedState } from './support.js';

class Box<State> extends Entity<Box<State>, State> {
  put(state: State) {
    this.setState(state);
  }
  run(handler: (state: Readonly<State>, put: (state: State) => void) => unknown) {
    return handler(this.state, (state) => this.setState(state));
  }
  take() {
    return [this.state] as const;
  }
}

function openBox<State>(options: EntityOptions<State>) {
  return spawnEntities(newSystem().system, 'box', () => new Box<State>(), options).get('a');
}

const Rich = z.object({
  at: z.date(),
  big: z.bigint(),
  tags: z.set(z.string()),
  byName: z.map(z.string(), z.array(z.number())),
});
const rich = {
  at: new Date(7),
  big: 2n ** 70n,
  tags: new Set(['x']),
  byName: new Map([['k', [1]]]),
};

async function storeWith(data: string) {
  const store = memoryStore();
  const entity = { version: 'v', data, alarm: undefined, expiresAt: undefined };
  await store.save([{ name: 'box', id: 'a', expected: undefined, entity, records: [] }]);
  return store;
}

test("state is stored in the channel's JSON form, and comes back frozen", async () => {
  const options = { store: memoryStore(), state: Rich, initial: () => ({ ...rich, big: 0n }) };
  await openBox(options).ask('put', rich);
  expect(await savedState(options.store, 'a', 'box')).toEqual({
    at: '1970-01-01T00:00:00.007Z',
    big: '1180591620717411303424',
    tags: ['x'],
    byName: [['k', [1]]],
  });
  const [state] = await openBox(options).ask('take');
  expect(state).toEqual(rich);
  expect(() => state.tags.add('y')).toThrow('read-only');
  expect(() => state.byName.clear()).toThrow('read-only');
  expect(() => state.at.setTime(0)).toThrow('read-only');
  expect(() => state.byName.get('k')?.push(2)).toThrow(TypeError);
  expect(Object.isFrozen(rich.byName.get('k'))).toBe(false);
});

test('what a read-only map or set holds is frozen too', async () => {
  const List = z.array(z.number());
  const state = z.object({ map: z.map(z.string(), List).readonly(), set: z.set(List).readonly() });
  const initial = () => ({ map: new Map([['k', [1]]]), set: new Set([[1]]) });
  const [{ map, set }] = await openBox({ state, initial }).ask('take');
  expect(() => map.get('k')?.push(2)).toThrow(TypeError);
  expect(() => [...set][0]?.push(2)).toThrow(TypeError);
});

class Cart {
  constructor(readonly items: string[]) {}
}

describe.each([
  unfreezable(
    'an instance of a class',
    z.codec(z.array(z.string()), z.instanceof(Cart), {
      decode: (items) => new Cart([...items]),
      encode: ({ items }) => items,
    }),
    () => new Cart([]),
    (cart) => cart.items.push('x'),
  ),
  unfreezable(
    'a read-only date',
    z.date().readonly(),
    () => new Date(0),
    (date) => date.setTime(1),
  ),
])('$name, which cannot be frozen,', ({ schema, create, change }) => {
  const open = () =>
    openBox({ state: z.object({ part: schema }), initial: () => ({ part: create() }) });

  test('keeps no change of a message that fails, or of a watcher', async () => {
    const box = open();
    const call = box.ask('run', ({ part }) => (change(part), Promise.reject(new Error('no'))));
    await expect(call).rejects.toThrow('no');
    change((await firstValueFrom(box.watch())).part);
    expect(await box.ask('take')).toEqual([{ part: create() }]);
  });

  test('fails a message that changes it without setState', async () => {
    await expect(open().ask('run', ({ part }) => change(part))).rejects.toThrow('changed in place');
  });

  test('is saved when it is changed and then given to setState', async () => {
    const box = open();
    const changed = create();
    change(changed);
    await box.ask('run', (state, put) => (change(state.part), put(state)));
    expect(await firstValueFrom(box.watch())).toEqual({ part: changed });
  });
});

function unfreezable<T>(
  name: string,
  schema: z.ZodType<T>,
  create: () => T,
  change: (value: T) => unknown,
) {
  return { name, schema: schema as z.ZodType, create, change: (v: unknown) => change(v as T) };
}

test('the keys of a map are frozen too', async () => {
  const initial = () => new Map([[new Date(0), 1]]);
  const [map] = await openBox({ state: z.map(z.date(), z.number()), initial }).ask('take');
  expect(() => [...map.keys()][0]?.setTime(1)).toThrow('read-only');
});

test('a transform may tidy a state, but not change it anew with each save', async () => {
  const state = z.object({ name: z.string().trim(), cents: z.number().transform((n) => n * 100) });
  const box = openBox({ state, initial: () => ({ name: '', cents: 0 }) });
  await box.ask('put', { name: ' Ada ', cents: 0 });
  await expect(box.ask('put', { name: 'Bob', cents: 1 })).rejects.toThrow('z.codec()');
  expect(await box.ask('take')).toEqual([{ name: 'Ada', cents: 0 }]);
});

test.each([0, '', false, null, undefined])('a state of %j is not taken for none', async (value) => {
  const state: z.ZodType<unknown> = z.union([z.literal('initial'), z.literal(value)]);
  const options = { store: memoryStore(), state, initial: () => 'initial' };
  await openBox(options).ask('put', value);
  expect(await openBox(options).ask('take')).toEqual([value]);
});

test('a saved state that does not fit goes through migrate, which may copy fields as they are', async () => {
  const store = await storeWith('{"format":1,"state":{"at":"1970-01-01T00:00:00.007Z","km":2}}');
  const box = openBox({
    store,
    state: z.object({ at: z.date(), metres: z.number(), id: z.string() }),
    initial: (id) => ({ at: new Date(), metres: 0, id }),
    migrate: (saved, id) => {
      const old = z.looseObject({ km: z.number() }).parse(saved);
      return { ...old, metres: old.km * 1000, id };
    },
  });
  expect(await firstValueFrom(box.watch())).toEqual({ at: new Date(7), metres: 2000, id: 'a' });
});

test.each([
  ['a default', z.object({ code: z.number().default(Math.random) }), undefined],
  ['migrate', z.object({ code: z.number() }), () => ({ code: Math.random() })],
])('a value that %s makes up is saved before it is shown', async (_name, state, migrate) => {
  const store = await storeWith('{"format":1,"state":{}}');
  const open = () => openBox({ store, state, initial: () => ({ code: 0 }), migrate });
  expect(await firstValueFrom(open().watch())).toEqual(await firstValueFrom(open().watch()));
});

test('saving a default keeps the fields that the schema does not know', async () => {
  const store = await storeWith('{"format":1,"state":{"later":1}}');
  const state = z.object({ code: z.number().default(7) });
  await openBox({ store, state, initial: () => ({ code: 0 }) }).ask('take');
  expect(await savedState(store, 'a', 'box')).toEqual({ later: 1, code: 7 });
});

test.each(['initial', 'migrate'])('the promise of an async %s is no state', async (option) => {
  const store = option === 'migrate' ? await storeWith('{"format":1,"state":5}') : memoryStore();
  const state = z.object({ n: z.number().default(0) });
  const box = openBox({
    store,
    state,
    initial: () => ({ n: 0 }),
    [option]: async () => ({ n: 5 }),
  });
  await expect(box.ask('take')).rejects.toThrow('cannot be a promise');
  expect(await savedState(store, 'a', 'box')).toBe(option === 'migrate' ? 5 : undefined);
});

test.each([
  ['no migrate', '{"format":1,"state":"old"}', undefined, 'give a migrate option'],
  ['a wrong migrate', '{"format":1,"state":"old"}', () => 'still text', 'expected number'],
  ['a migrate that throws', '{"format":1,"state":"old"}', () => JSON.parse('{'), 'Check migrate'],
  ['a later format', '{"format":3,"state":1}', () => 1, 'it has format 3'],
  ['a format as text', '{"format":"1","state":1}', () => 1, 'it has format "1"'],
  ['a row without its state', '{"format":1,"State":1}', () => 1, 'no field "state"'],
  ['broken JSON', '{"format":1,', () => 1, 'JSON'],
])('with %s the entity fails, and its state stays', async (_name, data, migrate, problem) => {
  const store = await storeWith(data);
  const box = openBox({ store, state: z.number(), initial: () => 0, migrate });
  const expected = { code: 'INVALID', message: expect.stringContaining(problem) };
  await expect(box.ask('put', 1)).rejects.toMatchObject(expected);
  await expect(firstValueFrom(box.watch())).rejects.toThrow(
    'The saved state of "box" "a" cannot be read',
  );
  expect((await store.load([{ name: 'box', id: 'a' }]))[0]?.entity?.data).toBe(data);
});
