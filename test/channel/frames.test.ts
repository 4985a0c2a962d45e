import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ActorwireError } from 'actorwire';
import { CLIENT_FRAMES } from '../../src/channel/client-frames.js';
import { batchFrames, framesOf, parseJson, readFrame } from '../../src/channel/frames.js';
import { SERVER_FRAMES } from '../../src/channel/server-frames.js';
import { almostFrames } from '../support/arbitrary-frames.js';

const seeded = { seed: 7, numRuns: 3000 };

function outcomeOf(read: () => unknown) {
  try {
    return read();
  } catch (error) {
    expect(error).toBeInstanceOf(ActorwireError);
    return (error as ActorwireError).code;
  }
}

describe.each([
  ['client', CLIENT_FRAMES],
  ['server', SERVER_FRAMES],
])('reading %s frames', (_side, shapes) => {
  it('gives a well-formed frame, nothing, or INVALID, whatever comes', () => {
    const outcomes = new Set<string>();
    const property = fc.property(fc.oneof(fc.jsonValue(), almostFrames(shapes)), (value) => {
      const frame = outcomeOf(() => readFrame(shapes, JSON.parse(JSON.stringify(value))));
      outcomes.add(typeof frame);
      if (typeof frame !== 'object') return frame === undefined || frame === 'INVALID';
      const { t, id, seq, topic } = frame as Record<string, unknown>;
      const fields = Object.keys(Reflect.get(shapes, t as string));
      if (fields.includes('id') && (t !== 'unsubscribe' || id !== undefined))
        expect(Number.isSafeInteger(id) && (id as number) >= 0).toBe(true);
      if (fields.includes('seq')) expect(['number', 'undefined']).toContain(typeof seq);
      if (fields.includes('topic')) expect(['string', 'undefined']).toContain(typeof topic);
    });
    fc.assert(property, seeded);
    expect([...outcomes].sort()).toEqual(['object', 'string', 'undefined']);
  });

  it.each(['from-the-future', 'constructor', '__proto__'])('passes over the type %s', (t) => {
    expect(readFrame(shapes, { t })).toBeUndefined();
  });
});

it('takes unknown fields, and null for an absent one', () => {
  expect(readFrame(CLIENT_FRAMES, { t: 'hello', token: null, later: 1 })).toEqual({
    t: 'hello',
    later: 1,
  });
});

it('names the field that is wrong', () => {
  expect(() => readFrame(CLIENT_FRAMES, { t: 'request', id: 1 })).toThrow('"name"');
});

it('reads any bytes as JSON or as INVALID', () => {
  const property = fc.property(fc.uint8Array(), (bytes) => {
    const outcome = outcomeOf(() => ({ value: parseJson(bytes) }));
    if (outcome !== 'INVALID')
      expect(outcome).toEqual({ value: JSON.parse(new TextDecoder().decode(bytes)) });
  });
  fc.assert(property, seeded);
});

it('batches frames in order, and over the limit only for one frame alone', () => {
  const frames = fc.array(fc.record({ t: fc.string() }));
  const property = fc.property(frames, fc.integer({ min: 1, max: 80 }), (given, limit) => {
    const messages = batchFrames(
      given.map((frame) => JSON.stringify(frame)),
      limit,
    );
    expect(messages.flatMap((text) => framesOf(text))).toEqual(given);
    expect(messages.filter((text) => text.length > limit && text.startsWith('['))).toEqual([]);
  });
  fc.assert(property, seeded);
});
