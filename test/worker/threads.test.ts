import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { MessageChannel, Worker } from 'node:worker_threads';
import { Actor, ActorwireError, defineKey, type Addr, type Reply } from 'actorwire';
import { fetchHandler } from 'actorwire/http';
import { serveActor, spawnWorker, transfer, type WorkerActorOptions } from 'actorwire/node';
import { build } from 'esbuild';
import { firstValueFrom, lastValueFrom, map, toArray } from 'rxjs';
import {
  afterAll,
  beforeAll,
  describe,
  expect,
  expectTypeOf,
  onTestFinished,
  test,
  vi,
} from 'vitest';
import { gate, testSystem, watch } from '../actor/support.js';
import { dial, serve } from '../sockets/support.js';
import { Subject } from './fixtures/subject.js';

let folder: string;
beforeAll(async () => {
  folder = await mkdtemp(join(tmpdir(), 'actorwire-'));
  await build({
    entryPoints: [fileURLToPath(new URL('fixtures/thread.ts', import.meta.url))],
    outfile: join(folder, 'thread.cjs'),
    bundle: true,
    platform: 'node',
  });
});
afterAll(() => rm(folder, { recursive: true }));

const until = (check: () => unknown) => vi.waitFor(check, { timeout: 20_000, interval: 5 });

function setUp(options?: WorkerActorOptions<Subject>, workerData?: object) {
  const { system, ...rest } = testSystem();
  const workers: Worker[] = [];
  const notes: string[] = [];
  const create = () => {
    const worker = new Worker(join(folder, 'thread.cjs'), { workerData });
    worker.on('message', (data) => typeof data === 'string' && notes.push(data));
    workers.push(worker);
    return worker;
  };
  const addr = spawnWorker<Subject>(system, create, options);
  const alive = () => workers.filter((worker) => worker.threadId !== -1).length;
  return { system, addr, workers, notes, alive, ...rest };
}

describe('mail', () => {
  test('has the types of a local address', () => {
    const { addr } = setUp();
    expectTypeOf(addr).toEqualTypeOf<Addr<Subject>>();
    expectTypeOf(addr.ask('count', 1)).toEqualTypeOf<Reply<number>>();
  });

  test('waits for started, and keeps its order', async () => {
    const { addr } = setUp();
    const entries = Array.from({ length: 100 }, (_, index) => index);
    for (const entry of entries) addr.tell('record', entry);
    expect(await addr.ask('log')).toEqual(['started', ...entries]);
  });

  test('carries what structuredClone does', async () => {
    const value = { at: new Date(0), big: 1n, map: new Map([[1, new Uint8Array([2])]]) };
    expect(await setUp().addr.ask('echo', value)).toEqual(value);
  });

  test('an uncloneable argument, answer or item fails only its own ask', async () => {
    const { addr, workers, errors } = setUp({ supervision: 'restart' });
    const stream = watch(addr.ask('watch'));
    await expect(addr.ask('echo', () => {})).rejects.toMatchObject({
      code: 'INVALID',
      message: expect.stringContaining('argument of "echo"'),
    });
    await expect(addr.ask('uncloneable')).rejects.toMatchObject({ code: 'INVALID' });
    const items = watch(addr.ask('uncloneableItem'));
    addr.tell('uncloneable');
    addr.tell('echo', Symbol());
    expect(await addr.ask('echo', 1)).toBe(1);
    expect(items).toMatchObject({ values: [1], error: { code: 'INVALID' } });
    expect(errors).toMatchObject([{ cause: { code: 'INVALID' } }]);
    expect(stream.error).toBeUndefined();
    expect(workers).toHaveLength(1);
  });

  test('a timeout names the handler that holds the worker', async () => {
    const { addr, notes } = setUp({ name: 'remote', askTimeout: 50 });
    await until(() => expect(addr.state).toBe('running'));
    watch(addr.ask('holdUntilCancelled'));
    await until(() => expect(notes).toContain('holding'));
    await expect(addr.ask('id')).rejects.toThrow('"remote", which is held by "holdUntilCancelled"');
  });
});

describe('values', () => {
  test.each([1, 2])('arrive as they were when sent, with %i workers', async (size) => {
    const { addr } = setUp({ size });
    const list = [1];
    const replies = [addr.ask('echo', list), addr.service('echo').call(list)];
    const told = watch(addr.mail$);
    addr.tell('record', list);
    list.push(2);
    expect(await Promise.all(replies)).toEqual([[1], [1]]);
    expect(told.values[0]).toEqual({ message: 'record', args: [[1]] });
  });

  test('keep a Buffer a Buffer, at any depth and both ways, and no other array becomes one', async () => {
    const { addr } = setUp();
    expect(await addr.ask('decode', { parts: new Map([['a', Buffer.from('hi')]]) })).toEqual([
      'hi',
    ]);
    const value = { set: new Set([[Buffer.from('a')]]), plain: new Uint8Array(1), self: {} };
    value.self = value;
    expect(await addr.ask('echo', value)).toStrictEqual(value);
    expect(await addr.ask('echoBeside', Buffer.from('b'))).toStrictEqual(Buffer.from('b'));
  });

  test('keep the errors of an AggregateError that is passed and not thrown', async () => {
    const { addr } = setUp();
    const inner = new AggregateError([Buffer.from('a')], 'inner');
    const reason = new AggregateError([new RangeError('far'), inner], 'outer');
    const echoed = await addr.ask('echo', [{ reason }]);
    expect(echoed).toStrictEqual([{ reason }]);
    expect(echoed).toMatchObject([{ reason: { name: 'AggregateError', errors: reason.errors } }]);
  });

  test("keep the errors of an AggregateError that is a passed error's cause", async () => {
    const reason = new TypeError('fetch failed', { cause: new AggregateError([new Error('no')]) });
    const echoed = await setUp().addr.ask('echo', [{ reason }]);
    expect(echoed).toMatchObject([{ reason: { cause: { errors: [{ message: 'no' }] } } }]);
  });

  test('are copied if an object that was sent with transfer has a new buffer', async () => {
    const { addr } = setUp();
    const job = { pixels: new Uint8Array(8) };
    await addr.ask('echo', transfer(job, [job.pixels.buffer]));
    job.pixels = new Uint8Array([1]);
    expect(await addr.ask('echo', job)).toEqual({ pixels: new Uint8Array([1]) });
  });

  test.each([false, true])('are moved both ways by transfer (as a stream: %s)', async (beside) => {
    const { addr } = setUp();
    const bytes = Buffer.alloc(3, 7);
    const reply = addr.ask('giveBack', transfer(bytes), beside);
    expect(bytes.byteLength).toBe(0);
    expect(await reply).toStrictEqual(Buffer.alloc(3, 7));
    expect(await addr.ask('keptBytes')).toBe(0);
    await expect(lastValueFrom(reply)).rejects.toMatchObject({ code: 'INVALID' });
  });

  test('whose buffer has gone fail their ask, and the address goes on', async () => {
    const { addr } = setUp();
    const bytes = new Uint8Array(3);
    structuredClone(bytes, { transfer: [bytes.buffer] });
    await expect(addr.ask('echo', { bytes })).rejects.toMatchObject({ code: 'INVALID' });
    expect(await addr.ask('echo', 1)).toBe(1);
  });

  test('that are part of a larger buffer are copied, even by transfer', async () => {
    const whole = new Uint8Array([1, 2, 3]);
    const part = await setUp().addr.ask('echo', transfer(whole.subarray(1)));
    expect([part, whole.length]).toEqual([new Uint8Array([2, 3]), 3]);
  });

  test('include a port that is transferred', async () => {
    const { port1, port2: port } = new MessageChannel();
    setUp().addr.tell('greetThrough', transfer({ port }, [port]));
    expect(await once(port1, 'message')).toEqual(['hello']);
    port1.close();
  });

  test("include an AggregateError's errors, and an error's data", async () => {
    const error = await setUp()
      .addr.ask('failTogether')
      .catch((thrown) => thrown);
    expect(error).toBeInstanceOf(AggregateError);
    const [quota, ...rest] = (error as AggregateError).errors;
    expect([quota instanceof ActorwireError, quota.code, rest]).toEqual([true, 'QUOTA', ['text']]);
    expect(quota.data).toStrictEqual({ limit: 3n, raw: Buffer.from('hi') });
  });

  test("reach each asker in that asker's async context", async () => {
    const [{ addr }, storage] = [setUp(), new AsyncLocalStorage<string>()];
    const ask = () => firstValueFrom(addr.ask('id').pipe(map(() => storage.getStore())));
    const callers = ['ann', 'bob'];
    expect(await Promise.all(callers.map((caller) => storage.run(caller, ask)))).toEqual(callers);
  });
});

describe('streams', () => {
  test('arrive whole and in order', async () => {
    const values = await lastValueFrom(setUp().addr.ask('count', 500).pipe(toArray()));
    expect(values).toEqual(Array.from({ length: 500 }, (_, index) => index + 1));
  });

  test('leave the worker free, and end when cancelled', async () => {
    const { addr } = setUp();
    const stream = watch(addr.ask('watch'));
    expect(await addr.ask('log')).toEqual(['started']);
    stream.cancel();
    expect(await addr.ask('log')).toEqual(['started', 'unsubscribed']);
  });

  test('an iterable is pulled only a little ahead of a slow consumer', async () => {
    const { system, addr } = setUp();
    const slow = gate();
    const done = gate();
    class Consumer extends Actor<Consumer> {
      protected override started() {
        const handler = { next: () => slow.passed, finished: () => done.open() };
        this.ctx.addStream(addr.ask('count', 200), handler);
      }
    }
    system.spawn(() => new Consumer());
    await until(async () => expect(await addr.ask('pulled')).toBe(16));
    for (let trip = 0; trip < 20; trip++) expect(await addr.ask('pulled')).toBe(16);
    slow.open();
    await done.passed;
    expect(await addr.ask('pulled')).toBe(200);
  });

  test('a cancelled iterable runs its finally', async () => {
    const { addr } = setUp();
    await firstValueFrom(addr.ask('count', Infinity));
    await until(async () => expect(await addr.ask('log')).toContain('count ended'));
  });

  test('a cancelled promise is told through its signal, and holds the mail until it ends', async () => {
    const { addr, notes } = setUp();
    const held = watch(addr.ask('holdUntilCancelled'));
    const log = addr.ask('log').then();
    await until(() => expect(notes).toContain('holding'));
    held.cancel();
    expect(await log).toEqual(['started', 'aborted']);
  });
});

describe('errors', () => {
  test('keep their name, message, code, cause, issues and stack', async () => {
    const { addr, errors } = setUp();
    await expect(addr.ask('fail', 'own')).rejects.toMatchObject({
      name: 'QuotaError',
      message: 'over quota',
      code: 'E_QUOTA',
      cause: new TypeError('inner'),
      stack: expect.stringContaining('thread.cjs'),
    });
    const error = await addr.ask('fail', 'library').catch((error: unknown) => error);
    expect(error).toBeInstanceOf(ActorwireError);
    expect(error).toMatchObject({ code: 'INVALID', expose: true, issues: [{ path: ['a'] }] });
    await expect(addr.ask('fail', 'text')).rejects.toBe('just text');
    expect(errors).toEqual([]);
  });

  test('with no asker reach errors$ once', async () => {
    const { addr, errors } = setUp({ name: 'remote' });
    addr.tell('fail', 'own');
    await addr.ask('id');
    expect(errors).toMatchObject([
      { message: 'Actor "remote" failed in "fail": over quota', cause: { code: 'E_QUOTA' } },
    ]);
  });

  test('are supervised once each, after the asker has them', async () => {
    const strategy = vi.fn(() => 'restart' as const);
    const { addr, alive } = setUp({ supervision: { strategy } });
    const ids = [await addr.ask('id')];
    const failed = watch(addr.ask('fail', 'own'));
    ids.push(await addr.ask('id'));
    expect(failed.error).toMatchObject({ code: 'E_QUOTA' });
    await expect(addr.ask('failLater')).rejects.toThrow('in the stream');
    await until(() => expect(strategy).toHaveBeenCalledTimes(2));
    ids.push(await addr.ask('id'));
    addr.tell('failInTimer');
    await until(() => expect(strategy).toHaveBeenCalledTimes(3));
    ids.push(await addr.ask('id'));
    expect(new Set(ids).size).toBe(4);
    expect(alive()).toBe(1);
  });

  test('a failed start stops the actor, and says why', async () => {
    const { addr, errors, alive } = setUp({}, { failToStart: true });
    const cause = new RangeError('no start');
    await expect(addr.ask('id')).rejects.toMatchObject({ code: 'CLOSED', cause });
    await lastValueFrom(addr.state$);
    expect(errors).toMatchObject([{ cause }]);
    expect(alive()).toBe(0);
  });

  test('serveActor refuses to run outside a worker', () => {
    const factory = () => new Subject({ note() {}, die() {} });
    expect(() => serveActor(factory)).toThrow('Call serveActor in the worker');
  });
});

describe('a worker that dies', () => {
  test.each([
    ['die', 'It exited with code 3.'],
    ['crash', expect.objectContaining({ message: 'over quota' })],
  ] as const)('by "%s" fails its asks, and another takes the queue', async (how, cause) => {
    const { addr, errors, alive } = setUp();
    const stream = watch(addr.ask('watch'));
    const fatal = watch(addr.ask(how));
    const id = await addr.ask('id');
    expect(fatal.error).toMatchObject({ code: 'CLOSED', cause });
    expect(stream.error).toBe(fatal.error);
    expect(stream.values).not.toContain(id);
    expect(errors).toEqual([fatal.error]);
    expect(alive()).toBe(1);
  });

  test('of a message that it cannot read is replaced', async () => {
    const { addr, workers } = setUp();
    const before = await addr.ask('id');
    workers[0]!.postMessage('raise messageerror');
    await until(() => expect(workers).toHaveLength(2));
    expect(await addr.ask('id')).not.toBe(before);
  });

  test('while idle is replaced', async () => {
    const { addr, workers } = setUp();
    const id = await addr.ask('id');
    await workers[0]?.terminate();
    expect(await addr.ask('id')).not.toBe(id);
  });

  test('at every start is given up at maxRestarts', async () => {
    const supervision = { strategy: 'resume', maxRestarts: 1 } as const;
    const { addr, workers, errors } = setUp({ supervision }, { serveNothing: true });
    await expect(addr.ask('id')).rejects.toMatchObject({ code: 'CLOSED' });
    expect(workers).toHaveLength(2);
    expect(errors[0]?.message).toContain('died before it called serveActor');
  });
});

test.each([1, 2])('%i workers that never call serveActor are named by a timeout', async (size) => {
  const { system } = testSystem();
  const idle = () => new Worker('setInterval(() => {}, 1000)', { eval: true });
  const addr = spawnWorker<Subject>(system, idle, { size, askTimeout: 50 });
  await expect(addr.ask('id')).rejects.toMatchObject({
    code: 'TIMEOUT',
    message: expect.stringContaining('waits for its worker to call serveActor'),
  });
  await addr.stop({ timeout: 10 });
});

describe('a pool', () => {
  test('gives all mail to the idle worker, which a stream does not occupy', async () => {
    const key = defineKey<Subject>('subjects');
    const { system, addr, notes } = setUp({ size: 2, key });
    expect(system.lookup(key)).toBe(addr);
    watch(addr.ask('holdUntilCancelled'));
    await until(() => expect(notes).toContain('holding'));
    const stream = watch(addr.ask('watch'));
    const ids = await Promise.all([1, 2, 3, 4].map(() => addr.ask('id')));
    expect(new Set(ids)).toEqual(new Set(stream.values));
  });

  test('refuses a bad size', () => {
    expect(() => setUp({ size: 0 })).toThrow('size must be');
  });
});

describe('stopping', () => {
  test('runs the hooks in the worker, which may refuse', async () => {
    const { addr, notes, alive, errors } = setUp();
    await addr.ask('refuseOneStop');
    expect(await addr.stop()).toBe(false);
    expect(await addr.ask('echo', 1)).toBe(1);
    expect(await addr.stop()).toBe(true);
    expect(notes).toEqual(['stopping', 'stopping', 'stopped']);
    expect([alive(), errors]).toEqual([0, []]);
  });

  test('an actor that stops itself ends its address and its thread', async () => {
    const { addr, alive, workers } = setUp();
    addr.tell('stopItself');
    await lastValueFrom(addr.state$);
    expect([alive(), workers.length]).toEqual([0, 1]);
  });

  test('terminate ends a thread that is stuck', async () => {
    const { addr, notes, alive } = setUp();
    const stuck = watch(addr.ask('spin'));
    await until(() => expect(notes).toContain('spinning'));
    await addr.terminate();
    expect(stuck.error).toMatchObject({ code: 'CLOSED' });
    expect(alive()).toBe(0);
  });

  test('terminate while the worker loads leaves no thread', async () => {
    const { addr, alive, errors } = setUp();
    await until(() => expect(alive()).toBe(1));
    await addr.terminate();
    expect([alive(), errors]).toEqual([0, []]);
  });

  test('shutdown drains a pool, overrules a refusal and leaves no thread', async () => {
    const { system, addr, alive, errors } = setUp({ size: 2 });
    addr.tell('refuseOneStop');
    const asks = [1, 2, 3].map((value) => watch(addr.ask('echo', value)));
    await system.shutdown({ timeout: 20_000 });
    expect(asks.flatMap((ask) => ask.values)).toEqual([1, 2, 3]);
    expect([alive(), errors]).toEqual([0, []]);
  });

  test('shutdown ends a stuck thread at its deadline', async () => {
    const { system, addr, notes, alive } = setUp();
    addr.tell('spin');
    await until(() => expect(notes).toContain('spinning'));
    await system.shutdown({ timeout: 20 });
    await until(() => expect(alive()).toBe(0));
  });
});

describe('as for a local actor', () => {
  test.each(['echo', 'echoBeside'] as const)('the one answer of %s is JSON', async (message) => {
    const { addr } = setUp();
    const response = await fetchHandler({}, () => addr.ask(message, 1))(new Request('http://x/'));
    expect(response.headers.get('content-type')).toBe('application/json');
    expect(await response.json()).toBe(1);
  });

  test('a value is as it was when emitted', async () => {
    expect(await setUp().addr.ask('changeAfterEmitting')).toEqual([1]);
  });

  test('a silent stream holds up no session', async () => {
    const { addr } = setUp();
    const { url } = await serve(
      () => (event) => (event.type === 'started' ? addr.ask('staySilent') : event.type),
    );
    const { ws, got } = await dial(url);
    ws.send('a');
    await until(() => expect(got).toEqual(['text']));
  });

  test('an error that cannot be read reaches its asker', async () => {
    const { addr, workers } = setUp();
    await expect(addr.ask('failUnreadably')).rejects.toThrow('unreadable');
    expect([await addr.ask('echo', 1), workers.length]).toEqual([1, 1]);
  });

  test('a told stream that a stop cuts short is reported', async () => {
    const { addr, errors } = setUp();
    addr.tell('staySilent');
    await addr.stop({ drain: true });
    expect(errors).toMatchObject([
      { code: 'CLOSED', message: expect.stringContaining('staySilent') },
    ]);
  });

  test('a restart outlasts a stopped hook that hangs, and ends its thread', async () => {
    const { addr, notes, errors, alive } = setUp({ supervision: 'restart' });
    await addr.ask('hangWhenStopped');
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    addr.tell('fail', 'own');
    while (!notes.includes('stopped')) await new Promise((resolve) => setImmediate(resolve));
    await vi.advanceTimersByTimeAsync(31_000);
    vi.useRealTimers();
    expect(await addr.ask('log')).toEqual(['started']);
    expect(errors.at(-1)?.code).toBe('TIMEOUT');
    await until(() => expect(alive()).toBe(1));
  });
});
