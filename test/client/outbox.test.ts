import assert from 'node:assert/strict';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ClientOutbox } from '../../src/client/outbox.js';

const OFFLINE_TIMEOUT = 1000;
const steps = fc.array(
  fc.constantFrom(
    ...(['command', 'command', 'request', 'repeatable', 'deliver', 'deliver', 'answer'] as const),
    ...(['cut', 'resume', 'new session', 'wait'] as const),
  ),
  { maxLength: 80, size: 'max' },
);

it('settles everything once with a true outcome, and runs it at most once unless it is idempotent', () => {
  const outcomesSeen = new Set<string>();
  // The property makes many thousands of checks, and `assert` is much quicker than `expect`.
  const property = fc.property(steps, (given) => {
    let now = 0;
    const outbox = new ClientOutbox({ offlineTimeout: OFFLINE_TIMEOUT }, () => now);
    const items = new Map<
      number,
      { kind: string; outcomes: string[]; runs: number; queuedAt: number }
    >();
    let link: number[] | undefined;
    let session = new Set<number>();
    let lostAt = 0;
    const ranCommands: number[] = [];
    const connect = (resumed: boolean) => {
      if (link) return;
      if (!resumed) session = new Set();
      const wire: number[] = (link = []);
      const transmit = (_text: string, id: number) => {
        assert(now - Math.max(lostAt, items.get(id)!.queuedAt) < OFFLINE_TIMEOUT, 'sent too late');
        wire.push(id);
      };
      outbox.connect(
        { maxMessageSize: 99, peer: 'p', idempotent: ['repeatable'], transmit },
        resumed,
      );
    };

    for (const step of given) {
      if (step === 'command' || step === 'request' || step === 'repeatable') {
        const id = outbox.nextId();
        const outcomes: string[] = [];
        items.set(id, { kind: step, outcomes, runs: 0, queuedAt: now });
        const sink = {
          next: () => {},
          complete: () => void outcomes.push('done'),
          error: (error: unknown) => void outcomes.push((error as { code: string }).code),
        };
        const request = { name: step, idempotent: step === 'repeatable' };
        outbox.add(id, '{}', sink, step === 'command' ? undefined : request);
      } else if (step === 'deliver') {
        const id = link?.shift();
        if (id === undefined || session.has(id)) continue;
        session.add(id);
        items.get(id)!.runs++;
        if (items.get(id)!.kind === 'command') ranCommands.push(id);
      } else if (step === 'answer' && link) {
        const [commands, requests] = [true, false].map((isCommand) =>
          [...session].filter((id) => (items.get(id)!.kind === 'command') === isCommand),
        );
        outbox.acknowledge(Math.max(0, ...commands!));
        for (const id of requests!) outbox.remove(id)?.sink.complete();
      } else if (step === 'cut') {
        if (link) lostAt = now;
        link = undefined;
        outbox.disconnect(now);
      } else if (step === 'wait') {
        now += 600;
      } else if (step !== 'answer') {
        connect(step === 'resume');
      }
    }
    outbox.close({ code: 'CLOSED' } as never);

    for (const { kind, outcomes, runs } of items.values()) {
      assert.equal(outcomes.length, 1);
      outcomesSeen.add(`${outcomes[0]}${runs > 1 ? ' twice' : ''}`);
      if (kind !== 'repeatable') assert(runs < 2, 'ran twice');
      if (outcomes[0] !== 'OUTCOME_UNKNOWN') assert.equal(runs > 0, outcomes[0] === 'done');
    }
    expect(ranCommands).toEqual(ranCommands.toSorted((a, b) => a - b));
  });
  fc.assert(property, { seed: 16, numRuns: 1000 });
  expect([...outcomesSeen]).toEqual(
    expect.arrayContaining(['done', 'done twice', 'TIMEOUT', 'CLOSED', 'OUTCOME_UNKNOWN']),
  );
});
