import { once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';
import { createInterface } from 'node:readline';
import { pipelineService, type PipelineOptions } from 'actorwire';
import { Subject } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Probe } from './probe.js';
import { elapse, gate, settle, testSystem, watch } from './support.js';

const boom = new Error('boom');

function setUp(options: Partial<PipelineOptions<number, string>> = {}) {
  const { system, errors } = testSystem();
  const written: number[] = [];
  const answers = new Subject<string>();
  const write = (request: number) => (written.push(request), options.write?.(request));
  const service = pipelineService(system, { answers, ...options, write });
  const call = (request: number) => watch(service.call(request));
  return { system, errors, written, answers, service, call };
}

test('writes one at a time, keeps many in flight, and matches answers by order', async () => {
  const first = gate();
  const { written, answers, call } = setUp({ write: (n) => n === 1 && first.passed });
  const calls = [1, 2, 3].map(call);
  await settle();
  expect(written).toEqual([1]);
  first.open();
  await settle();
  expect(written).toEqual([1, 2, 3]);
  for (const answer of 'abc') answers.next(answer);
  expect(calls).toMatchObject([...'abc'].map((value) => ({ values: [value], completed: true })));
});

test('takes an answer that comes before its write has resolved', async () => {
  const { service, answers } = setUp({ write: () => (answers.next('early'), gate().passed) });
  expect(await service.call(1)).toBe('early');
});

test('a cancelled caller keeps its slot, unless it was never written', async () => {
  const { written, answers, call } = setUp();
  const [cancelled, unwritten, kept] = [call(1), call(2), call(3)];
  unwritten.cancel();
  await settle();
  cancelled.cancel();
  answers.next('for 1');
  answers.next('for 3');
  expect([written, cancelled.values, kept.values]).toEqual([[1, 3], [], ['for 3']]);
});

test('a failed write fails only its own request', async () => {
  const { answers, call, errors } = setUp({ write: (n) => n === 2 && Promise.reject(boom) });
  const calls = [1, 2, 3].map(call);
  await settle();
  answers.next('a');
  answers.next('c');
  expect(calls).toMatchObject([{ values: ['a'] }, { error: boom }, { values: ['c'] }]);
  expect(errors).toEqual([]);
});

test('a write that fails after its caller left is reported', async () => {
  const write = gate();
  const { call, errors } = setUp({ write: () => write.passed });
  const cancelled = call(1);
  await settle();
  cancelled.cancel();
  write.fail(boom);
  await settle();
  expect(errors).toMatchObject([{ cause: boom }]);
});

test.each(['complete', 'error', 'close'] as const)('%s fails the rest with CLOSED', async (how) => {
  const { service, answers, call } = setUp({ write: (n) => n === 2 && gate().passed });
  const calls = [1, 2, 3].map(call);
  await settle();
  if (how === 'close') await service[Symbol.asyncDispose]();
  else answers[how](boom);
  const error = { code: 'CLOSED', ...(how === 'error' && { cause: boom }) };
  expect([...calls, call(4)]).toMatchObject([{ error }, { error }, { error }, { error }]);
  expect([service.isReady, answers.observed]).toEqual([false, false]);
});

test('an answer that nobody asked for closes it, with an error that says so', async () => {
  const { service, answers, errors } = setUp({ name: 'modem' });
  await settle();
  answers.next('surprise');
  const cause = { code: 'PROTOCOL', message: expect.stringContaining('"modem" got an answer') };
  expect(errors).toMatchObject([cause]);
  await expect(service.call(1)).rejects.toMatchObject({ code: 'CLOSED', cause });
});

test('at maxInFlight it is not ready, and calls wait for an answer or their deadline', async () => {
  vi.useFakeTimers();
  const { service, written, answers, call } = setUp({ maxInFlight: 2 });
  const calls = [1, 2, 3, 4].map(call);
  await settle();
  const ready = watch(service.ready());
  expect([written, service.isReady]).toEqual([[1, 2], false]);
  answers.next('a');
  await elapse(10_000);
  expect([written, ready.completed]).toEqual([[1, 2, 3], false]);
  expect(calls[3]?.error).toMatchObject({ code: 'TIMEOUT' });
  answers.next('b');
  expect([service.isReady, ready.completed]).toEqual([true, true]);
});

test('serves an exclusive handler over a real socket', async () => {
  const server = createServer((socket) => socket.pipe(socket)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const socket = connect((server.address() as AddressInfo).port, '127.0.0.1');
  onTestFinished(() => void (socket.end(), server.close()));
  const { system } = testSystem();
  const echo = pipelineService(system, {
    write: (line: string) => socket.write(`${line}\n`),
    answers: createInterface(socket),
    maxInFlight: 50,
  });
  const lines = Array.from({ length: 500 }, (_, index) => `line ${index}`);
  const user = system.spawn(() => new Probe());
  expect(await user.ask('run', () => Promise.all(lines.map(echo.call)))).toEqual(lines);
});
