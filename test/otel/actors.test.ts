import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { SpanStatusCode } from '@opentelemetry/api';
import { ActorwireError, ServiceBuilder } from 'actorwire';
import { spawnWorker } from 'actorwire/node';
import { build } from 'esbuild';
import { NEVER } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Probe, runningProbe } from '../actor/probe.js';
import { elapse, gate, settle, testSystem, watch } from '../actor/support.js';
import { openAccounts } from '../entities/support.js';
import type { Hasher } from './fixtures/thread.js';
import { testTelemetry } from './support.js';

const PROBE = { 'messaging.system.name': 'actorwire', 'messaging.destination.name': 'Probe' };

test("each caller's trace runs through layers, a pool and a second actor", async () => {
  const { addr } = await runningProbe();
  const pool = testSystem().system.spawnPool(1, () => new Probe());
  const { within, tree, spans } = testTelemetry();
  const service = new ServiceBuilder().concurrencyLimit(1).service(pool.service('run'));
  const call = () => service.call(async () => void (await settle(), await addr.ask('note', 1)));
  await Promise.all([within('ann', call), within('bob', call)]);
  expect(tree()).toEqual([
    'ann > process Probe.run',
    'ann > wait Probe.run',
    'bob > process Probe.run',
    'bob > wait Probe.run',
    ...Array(2).fill('process Probe.run > process Probe.note'),
    ...Array(2).fill('process Probe.run > wait Probe.note'),
    'root > ann',
    'root > bob',
  ]);
  const traces = spans().map((span) => span.spanContext().traceId);
  expect(traces.filter((id) => id === traces[0])).toHaveLength(5);
});

test('the wait and the handler are timed apart, and the depth follows the mailbox', async () => {
  vi.useFakeTimers();
  const { addr, hold } = await runningProbe();
  const release = await hold();
  const { metrics } = testTelemetry();
  const done = gate();
  addr.tell('run', () => done.passed);
  await elapse(2000);
  expect((await metrics())['actorwire.mailbox.depth']).toMatchObject([
    { value: 1, attributes: PROBE },
  ]);
  release();
  await elapse(500);
  done.open();
  await settle();
  const attributes = { ...PROBE, 'messaging.operation.name': 'run' };
  expect(await metrics()).toMatchObject({
    'actorwire.mailbox.depth': [{ value: 0 }],
    'actorwire.mailbox.wait.duration': [{ value: { count: 1, sum: 2 }, attributes }],
    'messaging.process.duration': [{ value: { count: 1, sum: 0.5 }, attributes }],
  });
});

test('every span ends, whatever becomes of its message', async () => {
  const { addr, hold } = await runningProbe();
  const { spans, metrics } = testTelemetry();
  watch(addr.ask('note', 'cancelled in the mailbox')).cancel();
  const stream = watch(addr.ask('run', () => NEVER));
  await settle();
  stream.cancel();
  await hold();
  addr.tell('note', 'queued at the stop');
  await addr.terminate();
  addr.tell('note', 'after the stop');
  expect(spans().map(({ name, attributes }) => [name, attributes['error.type']])).toEqual([
    ['wait Probe.note', undefined],
    ['wait Probe.run', undefined],
    ['process Probe.run', undefined],
    ['wait Probe.run', undefined],
    ['wait Probe.note', 'CLOSED'],
    ['process Probe.run', 'CLOSED'],
    ['wait Probe.note', 'CLOSED'],
  ]);
  expect((await metrics())['actorwire.mailbox.depth']).toMatchObject([{ value: 0 }]);
});

test("failures and restarts are recorded, with no actor's name, argument or error message", async () => {
  const supervision = { strategy: 'restart', backoff: { max: 1 } } as const;
  const { addr } = await runningProbe({}, { name: 'secret-id', supervision });
  const { spans, metrics } = testTelemetry();
  for (const error of [new RangeError('secret'), new ActorwireError('FULL', 'secret'), 'secret']) {
    addr.tell('fail', error);
  }
  await addr.ask('note', 'secret');
  const failed = spans().filter(({ status }) => status.code === SpanStatusCode.ERROR);
  expect(failed.map(({ attributes }) => attributes['error.type'])).toEqual([
    'RangeError',
    'FULL',
    '_OTHER',
  ]);
  expect((await metrics())['actorwire.actor.restarts']).toMatchObject([
    { value: 3, attributes: PROBE },
  ]);
  const recorded = spans().map(({ name, attributes, events, status }) => [
    name,
    attributes,
    events,
    status,
  ]);
  expect(JSON.stringify([recorded, await metrics()])).not.toContain('secret');
});

test("an entity's load and save are in its caller's trace, and its id is in no label", async () => {
  const { accounts } = openAccounts();
  const { within, tree, spans } = testTelemetry();
  await within('caller', () => accounts.get('secret').ask('deposit', 1).then());
  expect(tree()).toEqual([
    'caller > process Account.deposit',
    'caller > store load',
    'caller > wait Account.deposit',
    'process Account.deposit > store save',
    'root > caller',
  ]);
  expect(JSON.stringify(spans().map(({ attributes }) => attributes))).not.toContain('secret');
});

test('unsubscribing ends the tracing, and what was under way is still finished', async () => {
  const { addr } = await runningProbe();
  const { subscription, tree } = testTelemetry();
  addr.tell('note', 1);
  subscription.unsubscribe();
  await addr.ask('context');
  expect(tree()).toEqual(['root > process Probe.note', 'root > wait Probe.note']);
});

test('a second copy of the library, as in the other build, is traced too', async () => {
  const { tree } = testTelemetry();
  vi.resetModules();
  const copy = await import('actorwire');
  await using system = new copy.ActorSystem();
  await system.spawn(() => new Probe()).ask('note', 1);
  expect(Probe.prototype).not.toBeInstanceOf(copy.Actor);
  expect(tree()).toEqual(['root > process Probe.note', 'root > wait Probe.note']);
});

test.each(['ask', 'tell'] as const)('a trace follows %s into a worker', async (how) => {
  const folder = await mkdtemp(join(tmpdir(), 'actorwire-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  const outfile = join(folder, 'thread.cjs');
  const entryPoints = [fileURLToPath(new URL('fixtures/thread.ts', import.meta.url))];
  await build({ entryPoints, outfile, bundle: true, platform: 'node' });
  const hasher = spawnWorker<Hasher>(testSystem().system, () => new Worker(outfile));
  const { within, span } = testTelemetry();
  await within('caller', async () => await hasher[how]('hash'));
  const inWorker = await hasher.ask('spans');
  const parent = span('process WorkerProxy.hash').spanContext().spanId;
  const { traceId } = span('caller').spanContext();
  expect(inWorker.slice(0, 2)).toMatchObject([
    { name: 'wait Hasher.hash', traceId, parent },
    { name: 'process Hasher.hash', traceId, parent },
  ]);
});
