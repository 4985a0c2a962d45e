import { ActorwireError } from 'actorwire';
import { expect, test } from 'vitest';
import { storeSuite } from '../entities/stores/suite.js';
import { Database, type Fate, type StoreLink } from './store.js';

function link(fate: () => Fate, late: (() => void)[] = []): StoreLink {
  return {
    fate,
    send: (task, isLate) => void (isLate ? late.push(task) : setImmediate(task)),
    answer: (task) => void setImmediate(task),
    outcomeUnknown: () => new ActorwireError('OUTCOME_UNKNOWN', 'The commit was not confirmed.'),
  };
}

storeSuite(() => {
  const database = new Database();
  let fate: Fate = 'done';
  return {
    connect: () => database.connect(link(() => fate)),
    outage: { begin: () => (fate = 'refused'), end: () => (fate = 'done') },
  };
});

test.each([
  ['refused', undefined, 0, 0],
  ['lost', 'OUTCOME_UNKNOWN', 0, 0],
  ['unconfirmed', 'OUTCOME_UNKNOWN', 1, 1],
  ['late', 'OUTCOME_UNKNOWN', 0, 1],
] as const)('a commit that is %s fails with the code %s', async (fate, code, atOnce, inTheEnd) => {
  let writes = 0;
  const late: (() => void)[] = [];
  const store = new Database(() => writes++).connect(link(() => fate, late));
  const entity = { version: '1', data: '{}', alarm: undefined, expiresAt: undefined };
  const saved = store.save([{ name: 'n', id: 'a', expected: undefined, entity, records: [] }]);
  expect(await saved.catch((error) => error.code)).toBe(code);
  expect(writes).toBe(atOnce);
  await Promise.all(late.map((land) => land()));
  expect(writes).toBe(inTheEnd);
});
