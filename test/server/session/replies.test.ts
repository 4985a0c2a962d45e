import fc from 'fast-check';
import { expect, it } from 'vitest';
import { encodeReply } from '../../../src/server/connection/v1-encoder.js';
import { Replies } from '../../../src/server/session/replies.js';

it('answers arrive once and in order, whatever is cut or acknowledged, and are then let go', () => {
  const steps = fc.array(
    fc.constantFrom('value', 'value', 'end', 'error', 'send', 'read', 'read', 'ack', 'cut'),
    { maxLength: 80, size: 'max' },
  );
  const property = fc.property(steps, (given) => {
    const replies = new Replies();
    const produced: string[] = [];
    const heard: string[] = [];
    let link: string[] = [];
    let id = 1;
    let count = 0;
    const send = () => {
      for (let reply; (reply = replies.next); replies.markSent()) link.push(encodeReply(reply));
    };
    const read = (text: string) => {
      const { t, id: of, d } = JSON.parse(text);
      count++;
      if (t === 'next' || t === 'last') heard.push(`${of}: ${d}`);
      if (t !== 'next') heard.push(`${of}: ${t === 'error' ? t : 'end'}`);
    };

    for (const [index, step] of given.entries()) {
      if (step === 'value') replies.value(id, String(index));
      if (step === 'end') replies.end(id);
      if (step === 'error') replies.error(id, '{}');
      if (step === 'value') produced.push(`${id}: ${index}`);
      if (step === 'end' || step === 'error') produced.push(`${id++}: ${step}`);
      if (step === 'send') send();
      if (step === 'read') link.splice(0, 1).forEach(read);
      if (step === 'ack') replies.acknowledge(count);
      if (step === 'cut') link = [];
      if (step === 'cut') replies.rewind(count);
    }
    send();
    link.forEach(read);
    replies.acknowledge(count);

    expect(heard).toEqual(produced);
    expect([replies.bytes, replies.errorBytes]).toEqual([0, 0]);
  });
  fc.assert(property, { seed: 13, numRuns: 1000 });
});
