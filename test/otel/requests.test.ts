import { SpanKind } from '@opentelemetry/api';
import { ActorwireError } from 'actorwire';
import { expect, test } from 'vitest';
import { runningProbe } from '../actor/probe.js';
import { caller } from '../server/http/support.js';
import { join, serve } from '../support/channel.js';
import { findChromium } from '../support/chromium.js';
import { greeting } from './fixtures/contract.js';
import type { PageSpans } from './fixtures/page.js';
import { openPage, testTelemetry } from './support.js';

const chromium = findChromium('Tracing from a page');

test('a failed request is measured at both ends, with its code', async () => {
  const greet = () => Promise.reject(new ActorwireError('RUDE', 'secret'));
  const { server } = await serve(greeting, { requests: { greet } });
  const { client } = await join(server.url, greeting);
  const { within, tree, metrics } = testTelemetry();
  await within('caller', () => client.request('greet', 'secret').catch(() => {}));
  expect(tree()).toEqual(['caller > greet', 'greet > greet', 'root > caller']);
  const measured = [{ attributes: { 'rpc.method': 'greet', 'error.type': 'RUDE' } }];
  expect(await metrics()).toMatchObject({
    'rpc.client.call.duration': measured,
    'rpc.server.call.duration': measured,
  });
  expect(JSON.stringify(await metrics())).not.toContain('secret');
});

test('a request by plain HTTP goes on in the trace of its traceparent', async () => {
  const { server } = await serve(greeting, { http: true, requests: { greet: () => {} } });
  const { spans, metrics } = testTelemetry();
  const [traceId, spanId] = ['ab'.repeat(16), 'cd'.repeat(8)];
  await caller(server.url).post('greet', 'Ann', { traceparent: `00-${traceId}-${spanId}-01` });
  expect(spans()).toMatchObject([
    { name: 'greet', kind: SpanKind.SERVER, parentSpanContext: { traceId, spanId } },
  ]);
  expect(await metrics()).toMatchObject({
    'rpc.server.call.duration': [{ attributes: { 'rpc.method': 'greet' } }],
  });
});

test.skipIf(!chromium)(
  "each request of a page is one trace, down to an actor's handler",
  async () => {
    const { addr } = await runningProbe();
    const { server } = await serve(greeting, {
      requests: { greet: (name) => addr.ask('note', name) },
    });
    const page = await openPage(chromium, 'page.ts');

    const { spans } = testTelemetry();
    const inPage = await page.evaluate<PageSpans>(
      `import('/page.js').then((page) => page.run('${server.url}'))`,
    );

    expect(inPage.map(({ name }) => name)).toEqual([
      'greet',
      'greet',
      'wait Clicks.count',
      'process Clicks.count',
    ]);
    for (const request of inPage.slice(0, 2)) {
      const trace = spans().filter((span) => span.spanContext().traceId === request.traceId);
      const served = trace.find(({ kind }) => kind === SpanKind.SERVER)?.spanContext().spanId;
      expect(trace.map((span) => [span.name, span.parentSpanContext?.spanId])).toEqual([
        ['wait Probe.note', served],
        ['process Probe.note', served],
        ['greet', request.id],
      ]);
    }
  },
);
