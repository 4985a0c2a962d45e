import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { context } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { instrument } from 'actorwire/otel';
import { build } from 'esbuild';
import { onTestFinished } from 'vitest';
import { launchChromium } from '../support/chromium.js';
import { listen } from '../support/listen.js';

class Reader extends MetricReader {
  protected async onShutdown() {}
  protected async onForceFlush() {}
}

/** The real SDK, with what it records kept in memory. It is removed after the test. */
export function testTelemetry() {
  const [exporter, reader] = [new InMemorySpanExporter(), new Reader()];
  const tracerProvider = new BasicTracerProvider({
    spanProcessors: [new SimpleSpanProcessor(exporter)],
  });
  const meterProvider = new MeterProvider({ readers: [reader] });
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  const subscription = instrument({ tracerProvider, meterProvider });
  onTestFinished(() => {
    subscription.unsubscribe();
    context.disable();
  });

  const spans = () => exporter.getFinishedSpans();
  const tracer = tracerProvider.getTracer('test');
  /** Each metric's data points, by its name. */
  const metrics = async () => {
    const { scopeMetrics } = (await reader.collect()).resourceMetrics;
    const all = scopeMetrics.flatMap((scope) => scope.metrics);
    return Object.fromEntries(
      all.map(({ descriptor, dataPoints }) => [descriptor.name, dataPoints]),
    );
  };
  return {
    subscription,
    meterProvider,
    spans,
    metrics,
    span: (name: string) => spans().find((span) => span.name === name)!,
    /** Runs `work` in a span of the application's own. */
    within: (name: string, work: () => PromiseLike<unknown>) =>
      tracer.startActiveSpan(name, async (span) => {
        await work();
        span.end();
      }),
    /** Each span as `parent > child`, sorted. */
    tree: () => {
      const names = new Map(spans().map((span) => [span.spanContext().spanId, span.name]));
      const parentOf = (id?: string) => (id ? (names.get(id) ?? 'elsewhere') : 'root');
      return spans()
        .map((span) => `${parentOf(span.parentSpanContext?.spanId)} > ${span.name}`)
        .sort();
    },
  };
}

/** An empty page in Chromium, which can import a fixture as `/page.js`. */
export async function openPage(chromium: string | undefined, fixture: string) {
  const { outputFiles } = await build({
    entryPoints: [fileURLToPath(new URL(`fixtures/${fixture}`, import.meta.url))],
    bundle: true,
    format: 'esm',
    target: 'es2022',
    write: false,
  });
  const site = createServer(({ url }, response) => {
    response.setHeader('content-type', url === '/' ? 'text/html' : 'text/javascript');
    response.end(url === '/' ? '' : outputFiles[0]!.text);
  });
  const browser = await launchChromium(chromium);
  onTestFinished(() => browser.close().then(() => void site.close()));
  const page = await browser.newPage();
  await page.goto(`http://127.0.0.1:${await listen(site)}/`);
  return page;
}
