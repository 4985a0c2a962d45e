import {
  context,
  isSpanContextValid,
  ROOT_CONTEXT,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api';
import type * as otel from '@opentelemetry/api';
import { now } from '../core/env.js';
import { ActorwireError } from '../core/errors.js';
import type { Span } from '../core/tracing.js';

// A carrier is a W3C `traceparent`. It is written here, not by the global propagator, so that it is
// short and a client cannot put baggage into the server's context.
const TRACEPARENT = /^00-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})$/;

export interface SpanDescription {
  readonly name: string;
  readonly kind: otel.SpanKind;
  readonly attributes: otel.Attributes;
  /** The name of the entities that it concerns. Only the span has it, so that metrics keep their series. */
  readonly entity?: string | undefined;
  /** The histogram that the span's length goes to, with the same attributes. */
  readonly duration?: otel.Histogram;
}

/** A span that also records its duration, whether or not it is sampled. */
export class TimedSpan implements Span {
  readonly #span: otel.Span;
  readonly #context: otel.Context;
  readonly #description: SpanDescription;
  readonly #startedAt = now();
  #hasEnded = false;

  constructor(tracer: otel.Tracer, parent: otel.Context, description: SpanDescription) {
    const { name, kind, attributes, entity } = description;
    this.#span = tracer.startSpan(name, { kind, attributes }, parent);
    if (entity !== undefined) this.#span.setAttribute('actorwire.entity', entity);
    this.#context = trace.setSpan(parent, this.#span);
    this.#description = description;
  }

  get carrier(): string | undefined {
    const ids = this.#span.spanContext();
    const flags = ids.traceFlags.toString(16).padStart(2, '0');
    return isSpanContextValid(ids) ? `00-${ids.traceId}-${ids.spanId}-${flags}` : undefined;
  }

  run<T>(work: () => T): T {
    return context.with(this.#context, work);
  }

  /** An error's message and stack may hold an id or a payload, so only its type is recorded. */
  end(error?: unknown): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    const { attributes, duration } = this.#description;
    const outcome = error === undefined ? {} : { 'error.type': typeOf(error) };
    if (error !== undefined) this.#span.setStatus({ code: SpanStatusCode.ERROR });
    this.#span.setAttributes(outcome).end();
    duration?.record((now() - this.#startedAt) / 1000, { ...attributes, ...outcome });
  }
}

/** The context that continues another thread's or process's trace. A bad carrier starts a new one. */
export function contextFrom(carrier: string | undefined): otel.Context {
  const [, traceId = '', spanId = '', flags = ''] = TRACEPARENT.exec(carrier ?? '') ?? [];
  const ids = { traceId, spanId, traceFlags: parseInt(flags, 16), isRemote: true };
  return isSpanContextValid(ids) ? trace.setSpanContext(ROOT_CONTEXT, ids) : ROOT_CONTEXT;
}

function typeOf(error: unknown): string {
  try {
    if (error instanceof ActorwireError) return String(error.code);
    if (error instanceof Error) return String(error.name);
  } catch {
    // A user's error may have a getter that throws.
  }
  return '_OTHER';
}
