import { firstValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import * as z from 'zod';
import { defineChannel } from 'actorwire';
import {
  codes,
  dial,
  events,
  foreignServer,
  join,
  numbers,
  rawV1,
  serve,
  states,
  until,
  upTo,
} from '../support/channel.js';

const isTraffic = ({ t }: { t: string }) => ['msg', 'msgs', 'retire'].includes(t);

describe('the server', () => {
  it('gives a burst one frame only for a client that asked for that', async () => {
    const { server } = await serve(events);
    const [asked, other] = [await rawV1(server.url, { msgs: true }), await rawV1(server.url)];
    upTo(3).forEach((n) => server.broadcast({ n }));
    await until(() => asked.frames('msgs').length && other.frames('msg').length === 3);

    expect(asked.parsed().filter(isTraffic)).toEqual([
      { t: 'msgs', seq: 3, d: [{ n: 0 }, { n: 1 }, { n: 2 }] },
    ]);
    expect(other.parsed().filter(isTraffic)).toEqual(
      upTo(3).map((n) => ({ t: 'msg', seq: n + 1, d: { n } })),
    );
  });

  it('keeps a retirement in its place, and each topic apart', async () => {
    const { server } = await serve(states);
    const raw = await rawV1(server.url, { msgs: true, topics: [{ topic: 'a"b', id: 1 }] });
    await until(() => raw.frames('synced').length === 2);
    const state = (n: number) => ({ name: 'x', n });
    [1, 2].forEach((n) => server.broadcast(state(n)));
    server.retire('x');
    server.broadcast(state(4));
    [5, 6].forEach((n) => server.broadcast(state(n), { topic: 'a"b' }));
    await until(() => raw.frames('msgs').length === 2);

    const time = expect.any(Number);
    expect(raw.parsed().filter(isTraffic)).toEqual([
      { t: 'msgs', seq: 2, time, d: [1, 2].map(state) },
      { t: 'retire', seq: 3, key: 'x' },
      { t: 'msg', seq: 4, d: state(4) },
      { t: 'msgs', seq: 6, time, topic: 'a"b', d: [5, 6].map(state) },
    ]);
  });

  it('splits a large burst at 64 KiB, and gives each part its position', async () => {
    const { server } = await serve(events);
    const raw = await rawV1(server.url, { msgs: true });
    upTo(30).forEach((n) => server.broadcast({ n, pad: 'x'.repeat(10_000) }));
    await until(() => raw.frames('msgs').at(-1)?.seq === 30);

    expect(raw.frames('msgs').map(({ seq }) => seq)).toEqual([6, 12, 18, 24, 30]);
    expect(numbers(raw.frames('msgs').flatMap(({ d }) => d))).toEqual(upTo(30));
    expect(Math.max(...raw.texts.map(({ length }) => length))).toBeLessThan(2 ** 16);
  });
});

describe('the client', () => {
  /** A server that sends `frames` after its first welcome, and then hangs up. */
  async function sending(...frames: object[]) {
    const hellos: { msgs?: boolean; resume?: { seq: number } }[] = [];
    const welcome = { session: 's', resumed: false, epoch: 'e', seq: 0, heartbeat: 60_000 };
    const url = await foreignServer((socket) => {
      socket.send('{"t":"greeting","protocol":"actorwire.v1"}');
      socket.once('message', (data) => {
        if (hellos.push(JSON.parse(String(data))) > 1) return;
        socket.send(JSON.stringify({ t: 'welcome', ...welcome, maxMessageSize: 1000 }));
        socket.send(JSON.stringify(frames));
        socket.close(1001);
      });
    });
    const { messages, errors } = dial(url, events);
    await until(() => hellos.length === 2);
    return { hellos, messages, errors: errors.filter(({ code }) => code !== 'UNAVAILABLE') };
  }

  it('asks for shared frames, and resumes from the end of one', async () => {
    const { hellos, messages } = await sending({ t: 'msgs', seq: 9, d: [{ n: 1 }, { n: 2 }] });
    expect(numbers(messages)).toEqual([1, 2]);
    expect(hellos).toMatchObject([{ msgs: true }, { msgs: true, resume: { seq: 9 } }]);
  });

  it('loses only the invalid payloads of a frame', async () => {
    const { messages, errors } = await sending({
      t: 'msgs',
      seq: 4,
      d: [{ n: 1 }, { n: 'two' }, null, { n: 4 }],
    });
    expect(numbers(messages)).toEqual([1, 4]);
    expect(codes(errors)).toEqual(['INVALID', 'INVALID']);
    expect(errors[0]?.message).toContain('n: ');
  });

  it('reads no further in a topic that its subscriber has left', async () => {
    const { server } = await serve(events);
    const strict = defineChannel({ ...events, toClient: z.object({ n: z.number().max(0) }) });
    const { client, errors } = await join(server.url, strict);
    const first = firstValueFrom(client.topic('a'));
    await client.send({ n: 0 });
    upTo(3).forEach((n) => server.broadcast({ n }, { topic: 'a' }));
    expect(await first).toEqual({ n: 0 });
    expect(errors).toEqual([]);
  });

  it.each([undefined, null, 'ab', { n: 1 }])('skips a frame whose list is %j', async (d) => {
    const { messages, errors } = await sending({ t: 'msgs', d }, { t: 'msg', d: { n: 2 } });
    expect(numbers(messages)).toEqual([2]);
    expect(errors.map(({ message }) => message)).toEqual([
      'A "msgs" frame has a bad or missing "d".',
    ]);
  });
});
