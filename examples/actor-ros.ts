// A ROS client that speaks rosbridge v2. It adds one to each number on /numbers, by a service call,
// and publishes the sum on /sums. Try: npx tsx examples/actor-ros.ts ws://localhost:9090
import { Actor, ActorSystem, ActorwireError, connect, defineChannel } from 'actorwire';
import { concatMap, filter, finalize, first, map, Subject, timeout } from 'rxjs';
import * as z from 'zod';

const Fields = z.record(z.string(), z.unknown());
type Fields = z.infer<typeof Fields>;

const rosbridge = defineChannel({
  toServer: z.discriminatedUnion('op', [
    z.object({ op: z.enum(['subscribe', 'advertise']), topic: z.string(), type: z.string() }),
    z.object({ op: z.literal('unsubscribe'), topic: z.string() }),
    z.object({ op: z.literal('publish'), topic: z.string(), msg: Fields }),
    z.object({ op: z.literal('call_service'), id: z.string(), service: z.string(), args: Fields }),
  ]),
  toClient: z.discriminatedUnion('op', [
    z.object({ op: z.literal('publish'), topic: z.string(), msg: Fields }),
    z.object({
      op: z.literal('service_response'),
      id: z.string(),
      result: z.boolean(),
      values: z.unknown().optional(),
    }),
    z.object({ op: z.literal('status'), level: z.string(), msg: z.string() }),
  ]),
});

class Ros extends Actor<Ros> {
  readonly #client;
  readonly #topics = new Map<string, { type: string; messages: Subject<Fields> }>();
  /** The bridge forgets these with the connection, as it does subscriptions. */
  readonly #advertised = new Set<string>();
  #isOpen = false;
  #calls = 0;

  constructor(url: string) {
    super();
    this.#client = connect(url, rosbridge, { protocol: 'plain' });
  }

  protected override started() {
    this.ctx.addStream(this.#client.state$, {
      next: (state) => {
        this.#isOpen = state === 'open';
        this.#advertised.clear();
        for (const [topic, { type }] of this.#topics) this.#sendSubscribe(topic, type);
      },
    });
    this.ctx.addStream(this.#client.messages$, {
      next: (frame) => {
        if (frame.op === 'publish') this.#topics.get(frame.topic)?.messages.next(frame.msg);
        if (frame.op === 'status') console.log(`${frame.level}: ${frame.msg}`);
      },
    });
  }

  protected override stopped() {
    return this.#client.close();
  }

  /** The messages of a topic, across reconnects, until the last asker unsubscribes. */
  subscribe(topic: string, type: string) {
    const messages = this.#topics.get(topic)?.messages ?? new Subject<Fields>();
    if (!this.#topics.has(topic)) this.#sendSubscribe(topic, type);
    this.#topics.set(topic, { type, messages });
    return messages.pipe(
      finalize(() => {
        if (messages.observed) return;
        this.#topics.delete(topic);
        if (this.#isOpen) void this.#client.send({ op: 'unsubscribe', topic });
      }),
    );
  }

  publish(topic: string, type: string, msg: Fields) {
    // A robot must not act on an old command when the connection comes back.
    if (!this.#isOpen) throw new ActorwireError('UNAVAILABLE', 'The bridge is not connected.');
    if (!this.#advertised.has(topic)) void this.#client.send({ op: 'advertise', topic, type });
    this.#advertised.add(topic);
    void this.#client.send({ op: 'publish', topic, msg });
  }

  /** An Observable, so that topics keep flowing while the service works. */
  call(service: string, args: Fields) {
    const id = `call:${++this.#calls}`;
    void this.#client.send({ op: 'call_service', id, service, args });
    return this.#client.messages$.pipe(
      filter((frame) => frame.op === 'service_response'),
      first((response) => response.id === id),
      timeout(10_000),
      map(({ result, values }) => {
        if (result) return values;
        throw new ActorwireError('REMOTE', `${service} failed: ${JSON.stringify(values)}`);
      }),
    );
  }

  #sendSubscribe(topic: string, type: string) {
    if (this.#isOpen) void this.#client.send({ op: 'subscribe', topic, type });
  }
}

const INT = 'std_msgs/msg/Int64';
const system = new ActorSystem();
const ros = system.spawn(() => new Ros(process.argv[2] ?? 'ws://localhost:9090'));

async function addOne({ data }: Fields) {
  try {
    const values = await ros.ask('call', '/add_two_ints', { a: data, b: 1 });
    await ros.ask('publish', '/sums', INT, { data: z.object({ sum: z.int() }).parse(values).sum });
  } catch (error) {
    console.log(String(error));
  }
}

const adding = ros.ask('subscribe', '/numbers', INT).pipe(concatMap(addOne)).subscribe();
process.once('SIGINT', () => {
  adding.unsubscribe();
  void system.shutdown();
});
