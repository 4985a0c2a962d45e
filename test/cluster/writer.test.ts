import { describe, expect, it } from 'vitest';
import { memoryBackplane, type Dial } from '../sim/cluster/driver.js';
import { directWay } from '../sim/cluster/way.js';
import { codes, nextTurn } from '../support/channel.js';
import { published, recordLink } from './link.js';
import { memoryCluster, pass } from './support.js';

const payloads = (entries: readonly { json: string | undefined }[]) =>
  entries.map(({ json }) => json);

describe('a lone broadcast', () => {
  it('takes one request, and reaches another node without a turn of the event loop', async () => {
    const { server, open } = memoryCluster();
    const requests: number[] = [];
    const dial: Dial = (onClosed) => {
      const pipe = directWay().dial(onClosed);
      const index = requests.push(0) - 1;
      return { ...pipe, toServer: (task) => (requests[index]!++, pipe.toServer(task)) };
    };
    const a = await recordLink(memoryBackplane(server, dial));
    const b = await open();
    let hasTurned = false;
    void nextTurn().then(() => (hasTurned = true));
    requests.fill(0);
    await a.publish({ json: '1' });
    expect([payloads(b.entries), requests[1], hasTurned]).toEqual([['1'], 1, false]);
  });
});

describe('a write in doubt', () => {
  async function unanswered(...lost: ('up' | 'down')[]) {
    const cluster = memoryCluster();
    const [node, publisher] = [await cluster.open(), await cluster.publisher()];
    publisher.swallow(...lost);
    const state = { stream: 's', key: 'x', json: '2' };
    const settled = publisher.publish({ stream: 'e', json: '1' }, state, { json: '3' });
    await pass(10);
    return { ...cluster, node, publisher, settled, state };
  }

  it.each(['up', 'down'] as const)('arrives once, if it was lost on the way %s', async (lost) => {
    const { node, publisher, settled } = await unanswered(lost);
    void publisher.publish({ json: '4' });
    await pass(6000);
    expect([payloads(node.entries), await settled]).toEqual([['1', '2', '3', '4'], undefined]);
  });

  it('repeats its states but not its events, if Redis has lost its data', async () => {
    const { server, open, publisher, settled, state } = await unanswered('down');
    server.flush();
    publisher.cut();
    await pass();
    expect((await open()).snapshots[0]?.log.map(published)).toEqual([state]);
    expect(codes(publisher.errors)).toEqual(['UNAVAILABLE', 'OUTCOME_UNKNOWN']);
    expect((await settled)?.message).toMatch(/ 2 messages/);
  });

  it('repeats only the last state of a key, since clients may have had them all', async () => {
    const { server, open, publisher } = memoryCluster();
    const { publish, swallow, cut } = await publisher();
    swallow('down');
    void publish({ key: 'k', json: '1' }, { key: 'other', json: '2' }, { key: 'k', json: '3' });
    await pass(10);
    server.flush();
    cut();
    await pass();
    expect(payloads((await open()).snapshots[0]!.log)).toEqual(['2', '3']);
  });

  it.each([
    [8, ['1', '2', '3'], undefined],
    [11, ['1', '2', '3', '2'], 'OUTCOME_UNKNOWN'],
  ])('repeats no event after %i minutes, and several attempts', async (minutes, all, code) => {
    const { server, node, publisher, settled } = await unanswered('down');
    server.isFull = true;
    publisher.cut();
    await pass(60_000);
    publisher.goOffline();
    server.isFull = false;
    await pass((minutes - 1) * 60_000);
    publisher.goOnline();
    await pass();
    expect([payloads(node.entries), (await settled)?.code]).toEqual([all, code]);
  });
});

describe('a write that Redis has refused', () => {
  it('is in no doubt, so its events are sent even after Redis has lost its data', async () => {
    const { server, open, publisher } = memoryCluster();
    const { publish } = await publisher();
    server.isFull = true;
    const settled = publish({ json: '1' });
    await pass();
    server.isFull = false;
    server.start();
    await pass();
    expect([await settled, payloads((await open()).snapshots[0]!.log)]).toEqual([undefined, ['1']]);
  });
});

describe('a link', () => {
  it('says whether Redis is up, and how many of its publications have not come back', async () => {
    const { link, publish, goOffline, goOnline } = await memoryCluster().open();
    expect([link.isUp, link.unflushed]).toEqual([true, 0]);
    goOffline();
    await pass();
    const flushed = publish({ json: '1' }, { key: 'x', json: '2' });
    expect([link.isUp, link.unflushed]).toEqual([false, 2]);
    goOnline();
    await Promise.all([flushed, pass()]);
    expect([link.isUp, link.unflushed]).toEqual([true, 0]);
  });
});
