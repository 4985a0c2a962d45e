import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ListNode, LinkedList } from '../../src/core/linked-list.js';
import { Queue } from '../../src/core/queue.js';

test('a linked list behaves as an array does', () => {
  const steps = fc.array(fc.tuple(fc.constantFrom('push', 'shift', 'remove'), fc.nat(4)), {
    size: 'medium',
  });
  const property = fc.property(steps, (steps) => {
    const members = Array.from({ length: 5 }, () => new ListNode());
    const line = new LinkedList<ListNode>();
    let model: ListNode[] = [];
    for (const [step, index] of steps) {
      const member = members[index]!;
      if (step === 'shift') expect(line.shift()).toBe(model.shift());
      else expect(line.remove(member)).toBe(model.includes(member));
      if (step !== 'shift') model = model.filter((other) => other !== member);
      if (step === 'push') line.push(model[model.push(member) - 1]!);
      expect(line.size).toBe(model.length);
      expect(line.last).toBe(model.at(-1));
    }
    for (const member of model) expect(line.shift()).toBe(member);
  });
  fc.assert(property, { seed: 1 });
});

test('a queue behaves as an array does, also when it is long enough to be compacted', () => {
  const property = fc.property(fc.array(fc.tuple(fc.nat(3000), fc.nat(3000))), (rounds) => {
    const queue = new Queue<number>();
    const model: number[] = [];
    let next = 0;
    for (const [pushes, shifts] of rounds) {
      for (let n = 0; n < pushes; n++) queue.push(model[model.push(next++) - 1]!);
      const taken = Array.from({ length: shifts }, () => queue.shift());
      expect(taken.join()).toBe(Array.from({ length: shifts }, () => model.shift()).join());
      expect([queue.size, queue.at(0), queue.at(7)]).toEqual([model.length, model[0], model[7]]);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});
