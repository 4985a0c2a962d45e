import { Entity, memoryStore, spawnEntities, type EntityOptions } from 'actorwire/entities';
import { firstValueFrom } from 'rxjs';
import { expect, test } from 'vitest';
import * as z from 'zod';
import { newSystem, savedState } from './support.js';

class Box<State> extends Entity<Box<State>, State> {
  put(state: State) {
    this.setState(state);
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
  ['no migrate', '{"format":1,"state":"old"}', undefined, 'give a migrate option'],
  ['a wrong migrate', '{"format":1,"state":"old"}', () => 'still text', 'expected number'],
  ['a migrate that throws', '{"format":1,"state":"old"}', () => JSON.parse('{'), 'Check migrate'],
  ['a later format', '{"format":2,"state":1}', () => 1, 'it has format 2'],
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
