// Data like this is in users' Redis servers. Never change a recording: add another beside it.
import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { join, rawV1, record, states, until } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { openLink, published } from './link.js';
import { eventually, startNode, watch } from './support.js';

const hasRedis = findRedis('Recordings of Redis');
const read = (name: string) =>
  JSON.parse(readFileSync(new URL(`fixtures/${name}.json`, import.meta.url), 'utf8'));

/** Loads a recording with its times moved to a minute from now, so that nothing has aged out. */
async function play({ epoch, commands }: { epoch: string; commands: string[][] }) {
  const redis = await startRedis();
  const shift = Date.now() + 60_000 - parseInt(epoch);
  const fresh = (text: string) =>
    text.replace(/(?<=^|\s)\d{13}(?=-\d( |$)|\s|$)/g, (time) => String(Number(time) + shift));
  for (const command of commands) await redis.command(...command.map(fresh));
  return redis;
}

describe.skipIf(!hasRedis)('a recording of format 1', () => {
  const recording = read('format-1');
  const load = async () =>
    startNode(await play(recording), states, { authenticate: () => ({ user: 'ann' }) });

  it('gives its states, in topics too, and takes new ones', async () => {
    const { server, errors } = await load();
    const { client } = await join(server.url, states);
    server.broadcast({ name: 'new', n: 9 });
    await expect.poll(watch(client).now, eventually).toEqual({ trimmed: 1, boiler: 5, new: 9 });
    await expect.poll(watch(client.topic('hall\t{1}')).now, eventually).toEqual({ 'é\n': 4 });
    expect(errors).toEqual([]);
  });

  it('lets a client resume, with the retirement and the direct send that it missed', async () => {
    const { server } = await load();
    const { epoch, session } = recording;
    const resume = { session, epoch, seq: 3, synced: true, replies: 0, requests: [] };
    const { frames } = await rawV1(server.url, { resume });
    await until(() => frames('at').length);
    expect(frames('msg').map(({ d }) => d)).toEqual([
      { name: 'boiler', n: 5 },
      { name: 'own', n: 6 },
    ]);
    expect(frames('retire')).toMatchObject([{ key: 'pump' }]);
    expect([...frames('gap'), ...frames('snapshot')]).toEqual([]);
  });

  it('lists its peers', async () => {
    const { server } = await load();
    expect(record(server.presence())).toEqual([
      [{ id: recording.peer, identity: { user: 'ann' } }],
    ]);
  });
});

describe.skipIf(!hasRedis)('a recording of format 1 with streams', () => {
  const load = async () => openLink(await play(read('format-1-streams')));
  const [except, tenant] = ['vnXOT64a4weAcwTPGY7a', '{"tenant":"a\\tb"}'];
  const history = { maxMessages: 2, maxAge: 300_000 };
  const speed = (n: number) => ({ stream: 'speed', topic: '"v1"', json: `{"n":${n}}`, history });
  const listed = { stream: 'vehicles', topic: tenant, key: 'v1', json: '{"name":"v1","n":1}' };
  const boiler = { key: 'boiler', json: '{"name":"boiler","n":5}' };
  const single = { stream: 'vehicle', topic: '"v1"', key: '', json: '{"name":"v1","n":6}' };
  const forGood = { maxMessages: 5, maxAge: Infinity };
  const notice = { stream: 'notices', json: '"é\\n"', except, history: forGood };

  it('gives its log, states, history and watchers', async () => {
    const { snapshots, presence } = await load();
    expect(snapshots[0]?.log.map(published)).toEqual([
      listed,
      ...[2, 3, 4].map(speed),
      { ...boiler, except },
      single,
      { stream: 'vehicles', topic: tenant, key: 'v2' },
      notice,
    ]);
    expect(snapshots[0]?.states.map(published)).toEqual([listed, boiler, single]);
    const retained = snapshots[0]?.retained?.map(({ entry }) => published(entry));
    expect(retained).toEqual([speed(3), speed(4), notice]);
    expect(presence).toEqual([
      { stream: 'vehicles', topic: tenant, id: except, identity: { user: 'ann' }, isPresent: true },
    ]);
  });

  it('goes on with its history', async () => {
    const redis = await play(read('format-1-streams'));
    await (await openLink(redis)).publish(speed(9));
    expect((await openLink(redis)).retained()).toEqual(['{"n":4}', notice.json, '{"n":9}']);
  });
});
