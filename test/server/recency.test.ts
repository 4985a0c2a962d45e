import { expect, it } from 'vitest';
import { Recency } from '../../src/server/sources/recency.js';
import { publication } from '../cluster/link.js';

it("knows a node's own broadcast for older than a load, although the one before it was lost", () => {
  const recency = new Recency();
  const [lost, own, foreign] = ['1', '2', '3'].map((json) => publication({ key: 'k', json }));
  recency.sent(lost!);
  recency.sent(own!);
  const load = recency.tick();
  expect(recency.arrived(foreign!).earliest).toBeGreaterThan(load);
  expect(recency.arrived(own!).latest).toBeLessThan(load);
});
