import { expect, it } from 'vitest';
import * as z from 'zod';
import { codes, numbers, proxyTo, until, upTo, watch, watchLive } from '../support/channel.js';
import { describeWithRelease, today } from '../support/release.js';
import { backoff, closing, eventsOf } from './support.js';

const withStream = today.defineChannel({
  ...eventsOf(today),
  streams: { notices: today.defineStream({ event: z.string() }) },
});

describeWithRelease("today's client on a released server", (release) => {
  it('fails its streams with the cause, and keeps its topics', async () => {
    const server = closing(await release.StatusWs.listen(eventsOf(release)));
    const client = closing(today.connect(server.url, withStream, { backoff }));
    const notices = watch(client.stream('notices'));
    const news = await watchLive(client.topic('news'));
    server.broadcast({ n: 1 }, { topic: 'news' });

    await until(() => news.values.length && notices.failures.length);
    expect(notices.failures).toMatchObject([{ message: expect.stringContaining('no streams') }]);
  });

  it('keeps topics that no hello of that server could hold, and reports a gap for them', async () => {
    const server = closing(
      await release.StatusWs.listen(eventsOf(release), { maxMessageSize: 1024 }),
    );
    const proxy = await proxyTo(server.url);
    const client = closing(today.connect(proxy.url, withStream, { backoff }));
    await until(() => client.state === 'open');
    const topics = await Promise.all(upTo(100).map((n) => watchLive(client.topic(`topic ${n}`))));
    proxy.cut();
    await until(() => topics.every(({ statuses }) => statuses.length === 4));
    upTo(100).forEach((n) => server.broadcast({ n }, { topic: `topic ${n}` }));

    await until(() => topics.every(({ values }) => values.length));
    expect(numbers(topics.flatMap(({ values }) => values))).toEqual(upTo(100));
    expect([topics[0]!.gaps, codes(topics[0]!.failures)]).toEqual([['reconnect'], []]);
  });
});
