import { expect, test } from 'vitest';
import { Link } from '../../src/entities/cluster/link.js';
import type { PlacementSession } from '../../src/entities/cluster/placement.js';

/** A link to `peer`, whose batches wait in `sent` until the test hands them over. */
function open(node: string, peer: string, nodeCount: number) {
  const sent: string[] = [];
  const send = async (_node: string, text: string) => sent.push(text) > 0;
  const session = { node, nodes: Array(nodeCount), send, holdsLease: () => true, checkLease() {} };
  const link = new Link(session as unknown as PlacementSession, peer, () => {});
  const handTo = (other: Link) =>
    sent.splice(0).flatMap((text) => other.receive(JSON.parse(text), text.length));
  return { link, sent, handTo };
}

test.each([2, 9, 100])(
  'among %i nodes, frames of any size arrive whole within a budget',
  (count) => {
    const [a, b] = [open('1.1.a', '1.1.b', count), open('1.1.b', '1.1.a', count)];
    // The odd length of this text makes parts end inside its surrogate pair and its escapes.
    const frames = [3, 300_000, 1, 20_000, 7000].map((n) => ({
      kind: 'ask',
      text: '汉😀"\\'.repeat(n),
    }));
    for (const frame of frames) a.link.post(JSON.stringify(frame));
    const share = Math.min(2, 8 / (count - 1)) * 2 ** 20;
    const received = [];
    for (let round = 0; round < 200 && received.length < frames.length; round++) {
      a.link.flush();
      expect(Buffer.byteLength(a.sent.join(''))).toBeLessThan(share + 48 * 2 ** 10);
      expect(a.sent.every((text) => Buffer.from(text).toString() === text)).toBe(true);
      received.push(...a.handTo(b.link));
      expect(a.link.mayHaveDelivered(received.length)).toBe(false);
      b.link.flush();
      b.handTo(a.link);
    }
    expect(JSON.stringify(received) === JSON.stringify(frames)).toBe(true);
  },
);

test('what waits for a node is limited in bytes', () => {
  const { link } = open('1.1.a', '1.1.b', 2);
  const json = JSON.stringify('汉'.repeat(2 ** 20));
  for (let n = 0; n < 21; n++) link.post(json);
  link.checkRoom('1', true);
  link.post(json);
  expect(() => link.checkRoom('1', true)).toThrow('bytes of JSON behind');
  link.checkRoom('1', false);
});
