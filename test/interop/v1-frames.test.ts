import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { bareSocket, dial, foreignServer, record, serve, until } from '../support/channel.js';
import { recordedChannel, recordedOptions, status } from './v1-contract.js';

type Message = { client?: string; server?: string };
const { connections }: { connections: Message[][] } = JSON.parse(
  readFileSync(new URL('v1-frames.json', import.meta.url), 'utf8'),
);
const framesIn = (texts: (string | undefined)[]) =>
  texts.flatMap((text) => (text ? JSON.parse(text) : []));
const isAwaited = ({ t }: { t: string }) => !['ack', 'pong', 'ping', 'at'].includes(t);

it('the client reads what a v1 server sent', async () => {
  const scripts = [...connections];
  let hasFinished = false;
  const url = await foreignServer(async (socket) => {
    const texts: string[] = [];
    socket.on('message', (data) => texts.push(String(data)));
    let awaited = 0;
    for (const { client, server } of scripts.shift() ?? []) {
      if (server) socket.send(server);
      awaited += framesIn([client]).filter(isAwaited).length;
      hasFinished = client?.includes('"unsubscribe"') ?? hasFinished;
      const hasHeard = () => framesIn(texts).filter(isAwaited).length >= awaited;
      await until(() => hasHeard() || socket.readyState === socket.CLOSED);
    }
    socket.close(scripts.length ? 1001 : 1000);
  });
  const { client, messages, gaps, reaches } = dial(url, recordedChannel, { token: () => 'secret' });
  const latest = record(client.latest$);
  const inTopic: string[] = [];
  const topic = client.topic('open').subscribe(({ name }) => inTopic.push(name));
  await reaches('open');
  const denied = client.topic('shut').forEach(() => {});
  const sent = client.send({ n: 1 });
  const answers = (['two', 'none', 'fail'] as const).map((what) =>
    client.request('ask', what).catch(String),
  );
  const endless = client.request('ask', 'never').subscribe();

  await expect(denied).rejects.toMatchObject({ code: 'UNAUTHORIZED' });
  await sent;
  expect(await Promise.all(answers)).toEqual([
    2,
    expect.stringContaining('no value'),
    'ActorwireError: Sold out.',
  ]);
  endless.unsubscribe();
  await until(() => hasFinished);
  topic.unsubscribe();
  await client.close();

  expect(messages).toEqual(['a', 'b', 'c', 'z'].map(status));
  expect(inTopic).toEqual(['t', 'u']);
  expect(gaps).toEqual([{ reason: 'restart' }]);
  expect(latest.map((map) => [...map.keys()].join(''))).toEqual(['', 'ab', 'ac', 'c', 'z']);
});

it('the server reads what a v1 client sent, and answers as it did', async () => {
  const { server, errors } = await serve(recordedChannel, recordedOptions);
  const received = record(server.received$);
  const offline = [
    () => {
      server.broadcast(status('a'));
      server.broadcast(status('b'));
      server.broadcast(status('t'), { topic: 'open' });
    },
    () => {
      server.broadcast(status('c'));
      ['b', 'a'].forEach((key) => server.retire(key));
      server.broadcast(status('u'), { topic: 'open' });
    },
  ];
  // The two are random, so a recorded hello is given this server's.
  let known = { session: '', epoch: '' };

  for (const [index, change] of offline.entries()) {
    change();
    const script = connections[index]!.filter(
      (message) => index > 0 || !message.server?.includes('"seq":4'),
    );
    const { socket, parsed } = await bareSocket(server.url, ['actorwire.v1']);
    const recorded: { t: string }[] = [];
    for (const { client, server: answer } of script) {
      recorded.push(...framesIn([answer]).filter(isAwaited));
      if (client)
        socket.send(
          client.replace(/"session":"[^"]+","epoch":"[^"]+"/, JSON.stringify(known).slice(1, -1)),
        );
      await until(() => parsed().filter(isAwaited).length >= recorded.length);
    }
    const { session, epoch } = parsed()[1];
    known = { session, epoch };
    expect(parsed().filter(isAwaited)).toMatchObject(
      recorded.map((frame) => (frame.t === 'welcome' ? { ...frame, ...known } : frame)),
    );
    socket.terminate();
  }

  const { socket, closed, parsed } = await bareSocket(server.url, ['actorwire.v1']);
  const [hello, ...rest] = connections[2]!.flatMap(({ client }) => client ?? []);
  socket.send(hello!);
  await until(() => parsed().some(({ gap }) => gap === 'restart'));
  rest.forEach((text) => socket.send(text));

  expect((await closed).code).toBe(1000);
  expect(received.map(({ message }) => message)).toEqual([{ n: 1 }]);
  expect(errors).toEqual([]);
});
