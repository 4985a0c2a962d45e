import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { concat, finalize, map, NEVER, of, Subject } from 'rxjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import {
  Actor,
  ActorSystem,
  ActorwireError,
  ServiceBuilder,
  serviceFn,
  toReply,
  type Addr,
  type Answer,
} from 'actorwire';
import type { SocketAnswer, SocketEvent, SocketHandler, SocketSender } from 'actorwire/node';
import { describeEvent, dial, gate, serve, until } from './support.js';

type Handle = (event: SocketEvent) => Answer<SocketAnswer>;

class Delegate extends Actor<Delegate> {
  constructor(private readonly run: Handle) {
    super();
  }
  handle(event: SocketEvent) {
    return this.run(event);
  }
}

function newSystem() {
  const system = new ActorSystem();
  onTestFinished(() => system.shutdown());
  return system;
}

const kinds: Record<string, (handle: Handle, system: ActorSystem) => SocketHandler> = {
  function: (handle) => handle,
  service: (handle) => serviceFn(handle),
  'layered service': (handle) =>
    new ServiceBuilder().buffer(4).concurrencyLimit(4).timeout(60_000).serviceFn(handle),
  'function that gives a reply': (handle) => (event) => toReply(() => handle(event)),
  actor: (handle, system) => system.spawn(() => new Delegate(handle)),
};

describe.each(Object.entries(kinds))('a %s as the handler', (_kind, make) => {
  async function start(handle: Handle, options?: Parameters<typeof serve>[1]) {
    const system = newSystem();
    const log: string[] = [];
    const served = await serve(
      () => make((event) => (log.push(describeEvent(event)), handle(event)), system),
      options,
    );
    return { ...served, ...(await dial(served.url)), log };
  }

  it('gets every event in order, and answers each', async () => {
    const { ws, got, log } = await start(async (event) => {
      if (event.type === 'text') await nextTurn();
      return event.type === 'binary' ? event.data : event.type;
    });
    const pong = once(ws, 'pong');
    ws.send('a');
    ws.send(Buffer.from('b'));
    ws.ping('c');
    ws.pong('d');
    await until(() => got, ['started', 'text', [98], 'ping', 'pong']);
    expect(String(await pong)).toBe('c');
    ws.close(4000, 'bye');
    const events = ['text a', 'binary b', 'ping c', 'pong d', 'close 4000 bye'];
    await until(() => log, ['started', ...events, 'stopped']);
  });

  it('still gets what was sent before the peer closed', async () => {
    const { opened, open } = gate();
    const { ws, closed, log, errors } = await start(() => opened.then(() => 'too late'));
    ws.send('a');
    ws.close(1000);
    await closed;
    expect(log).toEqual(['started']);
    open();
    await until(() => log, ['started', 'text a', 'close 1000', 'stopped']);
    expect(errors).toEqual([]);
  });

  it.each(['before', 'after'])('finishes piped work that began %s the peer left', async (when) => {
    const [admitted, working] = [gate(), gate()];
    const save = (text: string) =>
      toReply(() => working.opened).pipe(map(() => (log.push(`saved ${text}`), 'ok')));
    const { ws, closed, log, errors } = await start((event) => {
      if (event.type === 'text') return save(event.data);
      if (event.type === 'started' && when === 'after') return admitted.opened;
    });
    for (const text of 'ab') ws.send(text);
    if (when === 'before') await until(() => log.at(-1), 'text b');
    ws.close(1000);
    await closed;
    admitted.open();
    await until(() => log.at(-1), 'close 1000');
    working.open();
    await until(() => log.slice(3), ['close 1000', 'saved a', 'saved b', 'stopped']);
    expect(errors).toEqual([]);
  });

  it('runs the stream of a message that waited past its first value, but not for good', async () => {
    const { opened, open } = gate();
    async function* work() {
      yield 'accepted';
      await nextTurn();
      log.push('saved');
      for (;;) yield 'news';
    }
    const { ws, closed, log, errors } = await start(
      (event) => (event.type === 'text' ? work() : opened),
      { stopTimeout: 60_000 },
    );
    ws.send('a');
    ws.close(1000);
    await closed;
    open();
    await until(() => log.at(-1), 'stopped');
    expect([log.includes('saved'), errors]).toEqual([true, []]);
  });

  it('cancels a feed that has begun at the end, and reports a silent one at stopTimeout', async () => {
    const feed = new Subject<string>();
    const { ws, log, errors } = await start(
      (event) => {
        if (event.type === 'text')
          return event.data === 'silent' ? NEVER : concat(of(undefined), feed);
      },
      { stopTimeout: 200 },
    );
    ws.send('begun');
    ws.send('silent');
    await until(() => log.at(-1), 'text silent');
    ws.close(1000);
    await until(() => [log.at(-1), feed.observed], ['stopped', false]);
    expect(errors[0]).toMatchObject({ code: 'TIMEOUT', message: expect.stringContaining(': 1.') });
  });

  it('closes with 1013 after an error that may pass', async () => {
    const { ws, closed } = await start((event) => {
      if (event.type === 'text') throw new ActorwireError('OUTCOME_UNKNOWN', 'secret');
    });
    ws.send('a');
    expect(await closed).toEqual([1013, 'Try again later.']);
  });

  it('is given the next event while an iterable is silent', async () => {
    async function* silent() {
      yield await new Promise<string>(() => {});
    }
    const { ws, got } = await start((event) => (event.type === 'started' ? silent() : event.type));
    ws.send('a');
    await until(() => got, ['text']);
  });

  it.each([
    ['a stream', (feed: Subject<string>) => feed],
    ['a promised stream', (feed: Subject<string>) => Promise.resolve(feed)],
  ])('runs %s beside later events until the connection ends', async (_name, answer) => {
    const feed = new Subject<string>();
    const { ws, got } = await start((event) =>
      event.type === 'started' ? answer(feed) : event.type,
    );
    ws.send('a');
    await until(() => got, ['text']);
    feed.next('news');
    await until(() => got, ['text', 'news']);
    ws.terminate();
    await until(() => feed.observed, false);
  });

  it('closes with 1011 and no detail when it fails, and gets no more messages', async () => {
    const cause = new Error('secret');
    const { ws, closed, log, errors } = await start((event) => {
      if (event.type === 'text') throw cause;
    });
    ws.send('a');
    ws.send('b');
    expect(await closed).toEqual([1011, 'The server failed.']);
    await until(() => log, ['started', 'text a', 'close 1011 The server failed.', 'stopped']);
    expect(errors).toMatchObject([{ code: 'FAILED', cause }]);
  });

  it('goes on or closes as onError chooses', async () => {
    const { ws, got, closed, errors } = await start(
      (event) => {
        if (event.type === 'text') return event.data === 'ok' ? 'fine' : Promise.reject(event.data);
      },
      { onError: (error, { type }) => (error === 'mild' && type === 'text' ? 'resume' : 'close') },
    );
    for (const text of ['mild', 'ok', 'grave', 'ok']) ws.send(text);
    expect(await closed).toEqual([1011, 'The server failed.']);
    expect([got, errors]).toEqual([['fine'], []]);
  });

  it('is cancelled if it has not finished stopTimeout after the end', async () => {
    const { ws, log, errors } = await start(
      (event) => (event.type === 'text' ? toReply(() => new Promise<void>(() => {})) : undefined),
      { stopTimeout: 200 },
    );
    ws.send('hangs');
    ws.send('waits');
    ws.close(1000);
    await until(() => log, ['started', 'text hangs', 'close 1000', 'stopped']);
    expect(errors[0]).toMatchObject({ code: 'TIMEOUT', message: expect.stringContaining(': 1.') });
  });

  it('has stopped when the server has closed', async () => {
    const { server, closed, log } = await start(() => nextTurn());
    await server.close();
    expect(log).toEqual(['started', 'close 1001 The server is closing.', 'stopped']);
    expect(await closed).toEqual([1001, 'The server is closing.']);
  });
});

describe('a function', () => {
  it('is given the next event while a stream that it returned is silent', async () => {
    let ended = 0;
    const silent = NEVER.pipe(finalize(() => ended++));
    const { url } = await serve(() => (event) => (event.type === 'started' ? silent : 'answer'));
    const { ws, got } = await dial(url);
    ws.send('a');
    await until(() => got, ['answer']);
    ws.close();
    await until(() => ended, 1);
  });

  it('is given the next event while a stream from a later step is silent', async () => {
    const service = new ServiceBuilder()
      .andThen((type: string) => (type === 'started' ? NEVER : type))
      .serviceFn((event: SocketEvent): string => event.type);
    const { ws, got } = await dial((await serve(() => (event) => service.call(event))).url);
    ws.send('a');
    await until(() => got, ['text']);
  });

  it('has a quiet Subject that answered a message cancelled as the connection ends', async () => {
    const feed = new Subject<number>();
    const { url, server, errors } = await serve(
      () => (event) => (event.type === 'text' ? feed.pipe(map(String)) : undefined),
    );
    (await dial(url)).ws.send('subscribe');
    await until(() => feed.observed, true);
    await server.close();
    expect([feed.observed, errors]).toEqual([false, []]);
  });

  it('fails with an answer that is neither text nor bytes', async () => {
    // @ts-expect-error -- An object is no answer.
    const { url, errors } = await serve(() => () => ({ a: 1 }));
    expect(await (await dial(url)).closed).toEqual([1011, 'The server failed.']);
    expect(errors[0]?.cause).toMatchObject({ code: 'INVALID' });
  });

  it('closes the connection if onError throws', async () => {
    const fail = () => {
      throw new Error('again');
    };
    const { url, errors } = await serve(() => fail, { onError: fail });
    expect(await (await dial(url)).closed).toEqual([1011, 'The server failed.']);
    expect(errors[0]?.message).toBe('onError threw.');
  });
});

describe('a service that sheds load', () => {
  it.each(['itself', 'behind mapRequest'])(
    'is given close and stopped when busy, %s',
    async (how) => {
      const { opened, open } = gate();
      const log: string[] = [];
      const offered: string[] = [];
      const service = new ServiceBuilder()
        .mapRequest((event: SocketEvent) => {
          offered.push(event.type);
          return how === 'itself' ? event : { ...event };
        })
        .loadShed()
        .concurrencyLimit(1)
        .serviceFn((event: SocketEvent) => {
          log.push(event.type);
          return event.type === 'text' ? opened : undefined;
        });
      const { url, errors } = await serve(() => service);
      const [busy, leaver] = [await dial(url), await dial(url)];
      busy.ws.send('work');
      await until(() => log.at(-1), 'text');
      leaver.ws.send('shed');
      expect(await leaver.closed).toEqual([1013, 'Try again later.']);
      await until(() => offered.includes('close'), true);
      open();
      await until(() => log, ['started', 'started', 'text', 'close', 'stopped']);
      expect(errors).toMatchObject([{ cause: { code: 'OVERLOADED' } }]);
    },
  );
});

describe('an actor', () => {
  class Stubborn extends Actor<Stubborn> {
    handle(event: SocketEvent) {
      if (event.type === 'text') return event.data;
    }
    protected override stopping() {
      return false;
    }
  }

  it('is stopped with its connection, even if it refuses', async () => {
    const actor = newSystem().spawn(() => new Stubborn());
    const { ws } = await dial((await serve(() => actor)).url);
    ws.close();
    await until(() => actor.state, 'stopped');
  });

  it('is left running if it is shared as a service', async () => {
    const actor = newSystem().spawn(() => new Stubborn());
    const { server, url } = await serve(() => actor.service('handle'));
    const { ws, got } = await dial(url);
    ws.send('a');
    await until(() => got, ['a']);
    await server.close();
    expect(actor.state).toBe('running');
  });

  it('closes its connection normally by stopping', async () => {
    const actor: Addr<Delegate> = newSystem().spawn(
      () =>
        new Delegate((event) => (event.type === 'text' ? (void actor.stop(), 'bye') : undefined)),
    );
    const { url, errors } = await serve(() => actor);
    const { ws, got, closed } = await dial(url);
    ws.send('quit');
    ws.send('more');
    expect([await closed, got, errors]).toEqual([[1000, ''], ['bye'], []]);
  });

  it.each(['started', 'a timer'])('closes with 1011 if an error in %s stops it', async (where) => {
    const fail = () => Promise.reject(new Error('secret'));
    class Doomed extends Stubborn {
      protected override async started() {
        if (where === 'started') await fail();
        this.ctx.runLater(0, fail);
      }
    }
    const system = newSystem();
    system.errors$.subscribe();
    const { url } = await serve(() => system.spawn(() => new Doomed(), { supervision: 'stop' }));
    expect(await (await dial(url)).closed).toEqual([1011, 'The server failed.']);
  });

  it('is stopped if it was made too late for its upgrade', async () => {
    const actor = newSystem().spawn(() => new Stubborn());
    const { opened, open } = gate();
    const { url } = await serve(() => opened.then(() => actor), { handshakeTimeout: 10 });
    await expect(dial(url)).rejects.toThrow('503');
    open();
    await until(() => actor.state, 'stopped');
  });

  it('must have a fitting handle message', async () => {
    class Other extends Actor<Other> {
      receive() {}
    }
    const actor = newSystem().spawn(() => new Other());
    // @ts-expect-error -- It has no `handle`.
    const { url } = await serve(() => actor);
    expect(await (await dial(url)).closed).toEqual([1011, 'The server failed.']);
  });
});

describe('a kept sender', () => {
  async function start() {
    let sender!: SocketSender;
    const log: string[] = [];
    const served = await serve(() => (event) => {
      if (event.type === 'started') sender = event.sender;
      log.push(describeEvent(event));
    });
    return { ...served, ...(await dial(served.url)), log, sender };
  }

  it('sends, pings and closes, and fails with CLOSED afterwards', async () => {
    const { sender, got, closed, log, errors } = await start();
    await sender.send('a');
    await sender.send(Uint8Array.of(1));
    await sender.ping('there?');
    await until(() => log, ['started', 'pong there?']);
    sender.close(4001, 'done');
    expect([sender.isOpen, await closed, got]).toEqual([false, [4001, 'done'], ['a', [1]]]);
    await expect(sender.send('b')).rejects.toMatchObject({ code: 'CLOSED' });
    // An unhandled rejection would fail the run.
    void sender.send('ignored');
    expect(errors).toEqual([]);
  });

  it('refuses a close code or a ping that the protocol forbids, and stays open', async () => {
    const { sender } = await start();
    expect(() => sender.close(1006)).toThrow('close code');
    await expect(sender.ping('x'.repeat(126))).rejects.toMatchObject({ code: 'INVALID' });
    expect(sender.isOpen).toBe(true);
  });
});
