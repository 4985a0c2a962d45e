import { createServer, connect, type AddressInfo } from 'node:net';
import { once } from 'node:events';
import { Actor, ActorSystem, type Recipient } from 'actorwire';
import { defer, EMPTY, finalize, firstValueFrom, NEVER, Observable, of, range } from 'rxjs';
import { retry, Subject, take } from 'rxjs';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { elapse, gate, settle, testSystem, watch } from '../support.js';

class Clerk extends Actor<Clerk> {
  constructor(private readonly log: unknown[] = []) {
    super();
  }
  note(...entry: unknown[]) {
    return this.log.push(entry.length === 1 ? entry[0] : entry);
  }
  run<T>(handler: (signal: AbortSignal) => T) {
    return handler(this.ctx.signal) as unknown;
  }
  double(n: number) {
    return n * 2;
  }
}

function setUp(options = {}) {
  const { system, ...rest } = testSystem();
  const log: unknown[] = [];
  const addr = system.spawn(() => new Clerk(log), options);
  const hold = async () => {
    const held = gate();
    addr.tell('run', () => held.passed);
    await settle();
    return held.open;
  };
  return { system, addr, log, hold, ...rest };
}

afterEach(() => vi.restoreAllMocks());

describe('answers', () => {
  test('a handler never runs inside tell or ask', async () => {
    const { addr, log } = setUp();
    await settle();
    addr.tell('note', 1);
    watch(addr.ask('note', 2));
    expect(log).toEqual([]);
    await settle();
    expect(log).toEqual([1, 2]);
  });

  test.each([
    ['a value', () => 1, [1]],
    ['a promise', async () => 1, [1]],
    ['a thenable', () => ({ then: (resolve: (n: number) => void) => resolve(1) }), [1]],
    ['an Observable', () => of(1, 2), [1, 2]],
    ['a promise of an Observable', async () => of(1, 2), [1, 2]],
    ['an empty Observable', () => EMPTY, []],
    [
      'an async iterable',
      async function* () {
        yield* [1, 2];
      },
      [1, 2],
    ],
  ])('%s reaches the asker', async (_, handler, values) => {
    const seen = watch(setUp().addr.ask('run', handler));
    await settle();
    expect(seen).toMatchObject({ values, completed: true });
  });

  test('a promise holds the mailbox', async () => {
    const { addr, log, hold } = setUp();
    const release = await hold();
    addr.tell('note', 1);
    await settle();
    expect(log).toEqual([]);
    release();
    await settle();
    expect(log).toEqual([1]);
  });

  test.each([
    ['an Observable', () => NEVER],
    ['a deferred promise', () => defer(() => gate().passed)],
    [
      'an async iterable',
      async function* () {
        yield await gate().passed;
      },
    ],
  ])('%s frees the mailbox', async (_, handler) => {
    const { addr } = setUp();
    addr.tell('run', handler);
    expect(await addr.ask('double', 2)).toBe(4);
  });

  test('each subscription asks again, so retry works', async () => {
    let calls = 0;
    const flaky = setUp().addr.ask('run', () => (++calls < 3 ? Promise.reject('no') : calls));
    expect(await firstValueFrom(flaky.pipe(retry(2)))).toBe(3);
  });

  test.each(['missing', 'started', 'stopped', 'constructor', 'toString'])(
    '"%s" is no message, and harms nothing',
    async (name) => {
      const { addr, errors } = setUp();
      addr.tell(name as 'note');
      await expect(addr.ask(name as 'note')).rejects.toThrow(`Clerk has no message "${name}"`);
      expect(errors).toMatchObject([{ cause: { code: 'INVALID' } }]);
      expect(addr.state).toBe('running');
    },
  );
});

describe('errors', () => {
  const error = new Error('boom');
  const raise = () => {
    throw error;
  };
  test.each([
    ['a throw', raise],
    ['a rejection', async () => raise()],
    ['an Observable', () => defer(raise)],
    [
      'an iterable',
      async function* () {
        yield raise();
      },
    ],
    ['a thenable that throws', () => ({ then: raise })],
    ['a getter of then', () => Object.defineProperty({}, 'then', { get: raise })],
    ['an iterable that cannot start', async () => ({ [Symbol.asyncIterator]: raise })],
  ])('from %s go to the asker unchanged, or else to errors$', async (_, handler) => {
    const { addr, errors } = setUp();
    await expect(addr.ask('run', handler)).rejects.toBe(error);
    expect(errors).toEqual([]);
    addr.tell('run', handler);
    expect(await addr.ask('double', 1)).toBe(2);
    await settle();
    expect(errors).toMatchObject([{ message: 'Actor "Clerk" failed in "run": boom' }]);
    expect(errors[0]?.cause).toBe(error);
  });

  test('errors and the first lost message are logged if no one listens', async () => {
    const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
    const addr = new ActorSystem().spawn(() => new Clerk());
    addr.tell('run', raise);
    await addr.stop({ drain: true });
    addr.tell('note');
    addr.tell('note');
    expect(logged.mock.calls).toMatchObject([
      ['actorwire:', { cause: error }],
      ['actorwire:', expect.stringContaining('"note" was lost')],
    ]);
  });

  test.each([
    ['a value', () => 1],
    ['a promise', async () => 1],
    ['a throw', raise],
    ['a rejection', async () => raise()],
    ['a stream', () => of(1)],
  ])("an asker's teardown that throws after %s harms no actor", async (_, handler) => {
    const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
    const { addr, errors } = setUp({
      supervision: { strategy: (e: unknown) => (e === error ? 'resume' : 'stop') },
    });
    watch(addr.ask('run', handler).pipe(finalize(raise)));
    expect(await addr.ask('double', 1)).toBe(2);
    expect(errors).toEqual([]);
    expect(logged.mock.calls).toMatchObject([['actorwire:', { code: 'FAILED' }]]);
  });
});

describe('capacity', () => {
  test('tell always enqueues, trySend refuses, and ask waits, all in one order', async () => {
    const { addr, log, hold } = setUp({ capacity: 2 });
    const release = await hold();
    addr.trySend('note', 1);
    addr.tell('note', 2);
    expect(() => addr.trySend('note', 0)).toThrow(
      expect.objectContaining({ code: 'MAILBOX_FULL' }),
    );
    const asked = addr.ask('note', 3).then();
    addr.tell('note', 4);
    release();
    await asked;
    await settle();
    expect(log).toEqual([1, 2, 3, 4]);
  });

  test('a service is ready while there is room, which follows the capacity', async () => {
    const { addr, hold } = setUp({ capacity: 1 });
    const service = addr.service('double');
    const release = await hold();
    expect(service.isReady).toBe(true);
    const answer = service.call(2).then();
    const ready = watch(service.ready());
    expect([service.isReady, ready.completed]).toEqual([false, false]);
    addr.capacity = 2;
    expect([service.isReady, ready.completed, addr.capacity]).toEqual([true, true, 2]);
    addr.capacity = 1;
    const readyAgain = service.ready().then();
    release();
    await readyAgain;
    expect(await answer).toBe(4);
    expect(() => (addr.capacity = 0)).toThrow('capacity must be');
  });

  test('after a stop everything is refused with CLOSED, and mail becomes dead letters', async () => {
    const { addr, hold, deadLetters } = setUp({ capacity: 1, name: 'desk' });
    await hold();
    addr.tell('note', 'queued');
    const ready = watch(addr.service('double').ready());
    await addr.terminate();
    const closed = { code: 'CLOSED' };
    expect(ready.error).toMatchObject(closed);
    expect(() => addr.trySend('note')).toThrow(expect.objectContaining(closed));
    await expect(addr.ask('double', 1)).rejects.toMatchObject(closed);
    expect(deadLetters).toMatchObject([
      { actor: 'desk', message: 'note', args: ['queued'], error: closed },
      { message: 'double', args: [1] },
    ]);
  });

  test('a recipient sends one message to an actor of any class', async () => {
    class Squarer extends Actor<Squarer> {
      square(n: number) {
        return n * n;
      }
    }
    const { system, addr, log } = setUp();
    const both: Recipient<[number], number>[] = [
      addr.recipient('double'),
      system.spawn(() => new Squarer()).recipient('square'),
    ];
    const { tell, trySend } = addr.recipient('note');
    tell(1);
    trySend(2);
    expect(await Promise.all(both.map(({ ask }) => ask(3)))).toEqual([6, 9]);
    expect(log).toEqual([1, 2]);
  });
});

describe('cancellation', () => {
  test('a queued ask is skipped, and frees its room', async () => {
    const { addr, log, hold, deadLetters } = setUp({ capacity: 1 });
    const release = await hold();
    watch(addr.ask('note', 1)).cancel();
    addr.trySend('note', 2);
    release();
    await settle();
    expect([log, deadLetters]).toEqual([[2], []]);
  });

  test('a running promise is told, and still holds the mailbox until it ends', async () => {
    const { addr, log, errors } = setUp();
    const work = gate();
    const asked = watch(
      addr.ask('run', async (signal) => {
        await work.passed;
        log.push(signal.aborted);
        signal.throwIfAborted();
      }),
    );
    addr.tell('note', 'next');
    await settle();
    asked.cancel();
    await settle();
    work.open();
    await settle();
    expect([log, errors]).toEqual([[true, 'next'], []]);
  });

  test('a stream is unsubscribed, and an iterable returned', async () => {
    const { addr, log } = setUp();
    const source = new Subject();
    const stream = watch(addr.ask('run', () => source));
    await settle();
    expect(source.observed).toBe(true);
    stream.cancel();
    expect(source.observed).toBe(false);
    async function* endless() {
      try {
        for (;;) yield 1;
      } finally {
        log.push('returned');
      }
    }
    await firstValueFrom(addr.ask('run', endless));
    await settle();
    expect(log).toEqual(['returned']);
  });

  test('an endless synchronous stream stops when its asker has enough', async () => {
    const seen = watch(
      setUp()
        .addr.ask('run', () => range(0, Infinity))
        .pipe(take(2)),
    );
    await settle();
    expect(seen.values).toEqual([0, 1]);
  });

  test('taking the only value does not abort the signal', async () => {
    const signal = await firstValueFrom(setUp().addr.ask('run', async (signal) => signal));
    expect(signal).toMatchObject({ aborted: false });
  });
});

describe('the deadline of an ask', () => {
  test('is 10 s, names the actor and its holder, and leaves a dead letter', async () => {
    vi.useFakeTimers();
    const { addr, log, hold, deadLetters } = setUp();
    const release = await hold();
    const asked = watch(addr.ask('note', 1));
    await elapse(9999);
    expect(asked.error).toBeUndefined();
    await elapse(1);
    expect(asked.error).toMatchObject({
      code: 'TIMEOUT',
      message: expect.stringContaining('actor "Clerk", which is held by "run"'),
    });
    release();
    await settle();
    expect(log).toEqual([]);
    expect(deadLetters).toMatchObject([{ message: 'note', error: asked.error }]);
    expect(vi.getTimerCount()).toBe(0);
  });

  test('can be set per system and per actor, and limits neither handlers nor tells', async () => {
    vi.useFakeTimers();
    const { system } = testSystem({ askTimeout: 50 });
    const log: unknown[] = [];
    const work = gate<string>();
    const asks = [{}, { askTimeout: Infinity }].flatMap((options) => {
      const addr = system.spawn(() => new Clerk(log), options);
      const running = watch(addr.ask('run', () => work.passed));
      addr.tell('note', 'told');
      return [running, watch(addr.ask('double', 1))];
    });
    await elapse(1e6);
    work.open('done');
    await settle();
    expect(asks.map((ask) => ask.values)).toEqual([['done'], [], ['done'], [2]]);
    expect(log).toEqual(['told', 'told']);
  });

  test('explains an actor that awaits itself, and a cycle', async () => {
    const { system } = testSystem({ askTimeout: 5 });
    const a = system.spawn(() => new Clerk(), { name: 'a' });
    const b = system.spawn(() => new Clerk(), { name: 'b' });
    const askA = async () => await a.ask('double', 1);
    const explanation = /"double" waited 5 ms for actor "a", which is held by "run"/;
    await expect(a.ask('run', askA)).rejects.toThrow(explanation);
    await expect(a.ask('run', async () => await b.ask('run', askA))).rejects.toThrow(explanation);
  });
});

describe('a long backlog', () => {
  const entry = (n: number) =>
    Array.from({ length: n % 4 }, (_, at) => (at === 1 ? undefined : [n]));

  test('keeps the order and arguments of tells among asks, also while it grows', async () => {
    const { addr, log } = setUp();
    const expected: unknown[] = [];
    const send = (n: number) => {
      const args = entry(n);
      expected.push(args.length === 1 ? args[0] : args);
      if (n % 3001 === 0) watch(addr.ask('note', ...args));
      else addr.tell('note', ...args);
      if (n % 2003 === 0) watch(addr.ask('note', 'cancelled')).cancel();
    };
    for (let n = 0; n < 12_000; n++) {
      send(n);
      if (n === 2000) addr.tell('run', () => [1, 2, 3].forEach(send));
    }
    await addr.ask('double', 1);
    await addr.stop({ drain: true });
    expect(log).toHaveLength(12_003);
    expect(log).toEqual(expected);
  });

  test('counts towards the capacity, and becomes dead letters one by one', async () => {
    const { addr, deadLetters } = setUp({ capacity: 5000 });
    for (let n = 0; n < 5000; n++) addr.trySend('note', n);
    expect(() => addr.trySend('note')).toThrow('full');
    await addr.terminate();
    expect(deadLetters.map(({ args }) => args[0])).toEqual([...Array(5000).keys()]);
  });
});

describe('an actor that never runs out of work', () => {
  const loops: Record<string, (addr: ReturnType<typeof setUp>['addr']) => void> = {
    'telling itself': function again(addr) {
      addr.tell('run', () => addr.state === 'running' && again(addr));
    },
    'awaiting in each turn': function again(addr) {
      addr.tell('run', async () => (await addr.state) === 'running' && again(addr));
    },
    'being asked': function again(addr) {
      addr.ask('double', 1).then(
        () => again(addr),
        () => {},
      );
    },
    'streaming an iterable': (addr) =>
      addr.tell('run', async function* () {
        for (;;) yield 1;
      }),
  };

  test.each(Object.keys(loops))('%s starves no timer, socket or other actor', async (name) => {
    const { system, addr } = setUp();
    loops[name]?.(addr);
    await new Promise((resolve) => setTimeout(resolve, 1));
    const server = createServer((socket) => socket.end('hello')).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const [data] = await once(connect((server.address() as AddressInfo).port, '127.0.0.1'), 'data');
    server.close();
    expect(String(data)).toBe('hello');
    expect(await system.spawn(() => new Clerk()).ask('double', 1)).toBe(2);
    await addr.terminate();
  });
});

test('a handler may return an Observable whose teardown throws', async () => {
  const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
  const { addr } = setUp();
  const faulty = new Observable(() => () => {
    throw new Error('teardown');
  });
  const asked = watch(addr.ask('run', () => faulty));
  await settle();
  await addr.stop();
  expect(asked.error).toMatchObject({ code: 'CLOSED' });
  expect(logged).toHaveBeenCalledOnce();
});

describe('behind synchronous handlers', () => {
  function setUp() {
    vi.useFakeTimers();
    const { system } = testSystem({ askTimeout: 50 });
    return [system.spawn(() => new Clerk()), system.spawn(() => new Clerk())] as const;
  }
  const take5ms = () => void vi.advanceTimersByTime(5);

  test('an ask times out if they are slow', async () => {
    const [slow] = setUp();
    await settle();
    for (let i = 0; i < 200; i++) slow.tell('run', take5ms);
    await expect(slow.ask('double', 1)).rejects.toMatchObject({ code: 'TIMEOUT' });
  });

  test('no ask times out if they are quick, however many', async () => {
    const [quick] = setUp();
    await settle();
    const asks = Array.from({ length: 5000 }, (_, i) =>
      quick.ask('run', () => (i % 100 === 0 && take5ms(), i)),
    );
    expect((await Promise.all(asks)).at(-1)).toBe(4999);
  });

  test('another actor gets its turn before a slow backlog ends', async () => {
    const [slow, other] = setUp();
    await settle();
    let handled = 0;
    for (let i = 0; i < 200; i++) slow.tell('run', () => (handled++, take5ms()));
    expect(await other.ask('run', () => handled)).toBeLessThanOrEqual(64);
  });
});
