import { SpanKind } from '@opentelemetry/api';
import { instrument } from 'actorwire/otel';
import { expect, test } from 'vitest';
import { tracing } from '../../src/core/tracing.js';
import { testTelemetry } from './support.js';

test('a carrier joins spans across processes, and each kind has its usual names', async () => {
  const { tree, span, metrics } = testTelemetry();
  const tracer = tracing.tracer!;
  const client = tracer.start('client request', 'rename');
  const server = tracer.start('server request', 'rename', client.carrier);
  const remote = server.run(() => tracer.start('remote call', 'set'));
  remote.run(() => tracer.start('store', 'save')).end();
  for (const open of [remote, server, server]) open.end();
  client.end(new TypeError());
  expect(tree()).toEqual([
    'remote set > store save',
    'rename > remote set',
    'rename > rename',
    'root > rename',
  ]);
  expect(span('rename').kind).toBe(SpanKind.SERVER);
  const attributes = { 'rpc.system.name': 'actorwire', 'rpc.method': 'rename' };
  expect(await metrics()).toMatchObject({
    'rpc.server.call.duration': [{ value: { count: 1 }, attributes }],
    'rpc.client.call.duration': [{ attributes: { ...attributes, 'error.type': 'TypeError' } }],
  });
});

test.each([
  undefined,
  '',
  'nonsense',
  `00-${'0'.repeat(32)}-${'1'.repeat(16)}-01`,
  `00-${'1'.repeat(32)}-${'1'.repeat(16)}-01\n`,
])('a request with the carrier %j starts a trace of its own', async (carrier) => {
  const { within, tree } = testTelemetry();
  await within('connection', async () =>
    tracing.tracer!.start('server request', 'ping', carrier).end(),
  );
  expect(tree()).toEqual(['root > connection', 'root > ping']);
});

test('a request that its client did not sample has no span, but is still measured', async () => {
  const { spans, metrics } = testTelemetry();
  tracing
    .tracer!.start('server request', 'ping', `00-${'1'.repeat(32)}-${'1'.repeat(16)}-00`)
    .end();
  expect(spans()).toEqual([]);
  expect((await metrics())['rpc.server.call.duration']).toMatchObject([{ value: { count: 1 } }]);
});

test('with no SDK there is no carrier, and only the latest call can end the tracing', () => {
  const [first, second] = [instrument(), instrument()];
  first.unsubscribe();
  expect(tracing.tracer!.start('client request', 'ping').carrier).toBeUndefined();
  second.unsubscribe();
  expect(tracing.tracer).toBeUndefined();
});
