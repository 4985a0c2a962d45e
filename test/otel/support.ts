import { context } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { instrument } from 'actorwire/otel';
import { onTestFinished } from 'vitest';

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
