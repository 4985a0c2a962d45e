import { metrics, trace, type MeterProvider, type TracerProvider } from '@opentelemetry/api';
import { Subscription } from 'rxjs';
import { tracing } from '../core/tracing.js';
import { OtelTracer } from './tracer.js';

/** Where spans and metrics go. */
export interface InstrumentOptions {
  /** @default the global provider */
  readonly tracerProvider?: TracerProvider | undefined;
  /** @default the global provider, which must be registered by now */
  readonly meterProvider?: MeterProvider | undefined;
}

/**
 * Traces and measures the requests and actors of this thread or page, until it is unsubscribed.
 * A later call takes the place of an earlier one.
 */
export function instrument({
  tracerProvider = trace.getTracerProvider(),
  meterProvider = metrics.getMeterProvider(),
}: InstrumentOptions = {}): Subscription {
  const tracer = new OtelTracer(
    tracerProvider.getTracer('actorwire'),
    meterProvider.getMeter('actorwire'),
  );
  tracing.tracer = tracer;
  return new Subscription(() => {
    if (tracing.tracer === tracer) tracing.tracer = undefined;
  });
}
