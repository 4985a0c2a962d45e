/* The names of all spans, attributes and durations. They follow OpenTelemetry's semantic conventions. */
import { context, SpanKind } from '@opentelemetry/api';
import type * as otel from '@opentelemetry/api';
import type { MessageTrace, Operation, Span, Tracer } from '../core/tracing.js';
import { contextFrom, TimedSpan, type SpanDescription } from './span.js';

// The SDK's default buckets suit milliseconds, but these durations are in seconds.
const BUCKETS = [0.0001, 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10];

export class OtelTracer implements Tracer {
  readonly #tracer: otel.Tracer;
  readonly #durations: Record<'client' | 'server' | 'wait' | 'handler', otel.Histogram>;
  readonly #depth: otel.UpDownCounter;
  readonly #restarts: otel.Counter;

  constructor(tracer: otel.Tracer, meter: otel.Meter) {
    const advice = { explicitBucketBoundaries: BUCKETS };
    const seconds = (name: string, description: string): otel.Histogram =>
      meter.createHistogram(name, { description, unit: 's', advice });
    this.#tracer = tracer;
    this.#durations = {
      client: seconds('rpc.client.call.duration', 'How long requests take, as the client sees it.'),
      server: seconds('rpc.server.call.duration', 'How long requests take on the server.'),
      wait: seconds('actorwire.mailbox.wait.duration', 'How long messages wait for their turn.'),
      handler: seconds('messaging.process.duration', "How long actors' handlers take."),
    };
    this.#depth = meter.createUpDownCounter('actorwire.mailbox.depth', {
      description: 'Messages that wait for their turn.',
      unit: '{message}',
    });
    this.#restarts = meter.createCounter('actorwire.actor.restarts', {
      description: 'Restarts by supervision.',
      unit: '{restart}',
    });
  }

  start(operation: Operation, name: string, carrier?: string, entity?: string): Span {
    // The active span on a server is that of the connection, which a request must not hang from.
    const isIncoming = operation === 'server request' || carrier !== undefined;
    const parent = isIncoming ? contextFrom(carrier) : context.active();
    const description = this.#describe(operation, name, isIncoming);
    return new TimedSpan(this.#tracer, parent, { ...description, entity });
  }

  message(kind: string, message: string, carrier?: string, entity?: string): MessageTrace {
    // Both spans get their parent now, since a browser has no async context to find it in later.
    const parent = carrier === undefined ? context.active() : contextFrom(carrier);
    const actor = actorAttributes(kind);
    const attributes = { ...actor, 'messaging.operation.name': message };
    const wait = new TimedSpan(this.#tracer, parent, {
      name: `wait ${kind}.${message}`,
      kind: SpanKind.INTERNAL,
      attributes,
      entity,
      duration: this.#durations.wait,
    });
    let handler: TimedSpan | undefined;
    let isWaiting = true;
    const endWait = (error?: unknown): void => {
      if (isWaiting) this.#depth.add(-1, actor);
      isWaiting = false;
      wait.end(error);
    };
    this.#depth.add(1, actor);

    return {
      get carrier() {
        return handler?.carrier;
      },
      handle: (work) => {
        endWait();
        handler = new TimedSpan(this.#tracer, parent, {
          name: `process ${kind}.${message}`,
          kind: SpanKind.CONSUMER,
          attributes: { ...attributes, 'messaging.operation.type': 'process' },
          entity,
          duration: this.#durations.handler,
        });
        handler.run(work);
      },
      end: (error) => (handler ? handler.end(error) : endWait(error)),
    };
  }

  restarted(kind: string): void {
    this.#restarts.add(1, actorAttributes(kind));
  }

  #describe(operation: Operation, name: string, isIncoming: boolean): SpanDescription {
    const kind = isIncoming ? SpanKind.SERVER : SpanKind.CLIENT;
    const attributes = { 'rpc.system.name': 'actorwire', 'rpc.method': name };
    switch (operation) {
      case 'client request':
        return { name, kind, attributes, duration: this.#durations.client };
      case 'server request':
        return { name, kind, attributes, duration: this.#durations.server };
      case 'remote call':
        return { name: `remote ${name}`, kind, attributes };
      case 'query':
        return {
          name: `query ${name}`,
          kind: SpanKind.INTERNAL,
          attributes: { 'actorwire.stream': name },
        };
      case 'send':
        return {
          name: `send ${name}`,
          kind: SpanKind.PRODUCER,
          attributes: { 'messaging.system.name': 'actorwire', 'messaging.operation.name': name },
        };
      case 'store':
        return { name: `store ${name}`, kind, attributes: { 'db.operation.name': name } };
    }
  }
}

function actorAttributes(kind: string): otel.Attributes {
  return { 'messaging.system.name': 'actorwire', 'messaging.destination.name': kind };
}
