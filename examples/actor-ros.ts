// A ROS client that speaks rosbridge v2. It adds one to each number on /numbers, by a service call,
// and publishes the sum on /sums. Try: npx tsx examples/actor-ros.ts ws://localhost:9090
// A second argument sets how long a service call may take, in milliseconds.
import { Actor, ActorSystem, ActorwireError, connect, defineChannel } from 'actorwire';
import { concatMap, filter, finalize, first, map, Subject, switchMap, timeout } from 'rxjs';
import * as z from 'zod';

const Fields = z.record(z.string(), z.unknown());
type Fields = z.infer<typeof Fields>;

const Message = z.discriminatedUnion('op', [
  z.object({ op: z.literal('publish'), topic: z.string(), msg: Fields }),
  z.object({
    op: z.literal('service_response'),
    id: z.string(),
    result: z.boolean(),
    values: z.unknown().optional(),
  }),
  z.object({ op: z.literal('status'), level: z.string(), msg: z.string() }),
]);
type Message = z.infer<typeof Message>;

/** The bridge cuts the JSON text of a large message into `total` pieces, numbered from 0. */
const Fragment = z
  .object({
    op: z.literal('fragment'),
    id: z.union([z.string(), z.number()]),
    data: z.string(),
    num: z.int().min(0),
    total: z.int().max(100_000),
  })
  .refine(({ num, total }) => num < total, 'num must be below total');
type Fragment = z.infer<typeof Fragment>;

const rosbridge = defineChannel({
  toServer: z.discriminatedUnion('op', [
    z.object({ op: z.enum(['subscribe', 'advertise']), topic: z.string(), type: z.string() }),
    z.object({ op: z.literal('unsubscribe'), topic: z.string() }),
    z.object({ op: z.literal('publish'), topic: z.string(), msg: Fields }),
    z.object({ op: z.literal('call_service'), id: z.string(), service: z.string(), args: Fields }),
  ]),
  toClient: z.discriminatedUnion('op', [...Message.options, Fragment]),
});

const MAX_UNFINISHED = 16;
const MAX_MESSAGE_LENGTH = 64 * 2 ** 20;

/** Joins fragments, which may come in any order and among those of other messages. */
class Reassembler {
  readonly #unfinished = new Map<Fragment['id'], { pieces: Map<number, string>; length: number }>();

  /** Gives the message once its last fragment has come. Throws if it is too long, or no message. */
  add({ id, data, num, total }: Fragment): Message | undefined {
    const { pieces, length } = this.#unfinished.get(id) ?? {
      pieces: new Map<number, string>(),
      length: 0,
    };
    this.#unfinished.delete(id);
    if (length + data.length > MAX_MESSAGE_LENGTH) throw new Error('It is too long.');
    pieces.set(num, data);
    if (pieces.size >= total) {
      const text = Array.from({ length: total }, (_, index) => pieces.get(index)).join('');
      return Message.parse(JSON.parse(text));
    }
    this.#unfinished.set(id, { pieces, length: length + data.length });
    if (this.#unfinished.size <= MAX_UNFINISHED) return undefined;
    const [stalest] = this.#unfinished.keys();
    this.#unfinished.delete(stalest!);
    throw new Error(`More than ${MAX_UNFINISHED} were unfinished.`);
  }
}

class Ros extends Actor<Ros> {
  readonly #client;
  readonly #topics = new Map<string, { type: string; messages: Subject<Fields> }>();
  /** The bridge forgets these with the connection, as it does subscriptions. */
  readonly #advertised = new Set<string>();
  readonly #received = new Subject<Message>();
  readonly #callTimeout: number;
  #fragments = new Reassembler();
  #isOpen = false;
  #calls = 0;

  constructor(url: string, callTimeout: number) {
    super();
    this.#callTimeout = callTimeout;
    this.#client = connect(url, rosbridge, { protocol: 'plain' });
  }

  protected override started() {
    this.ctx.addStream(this.#client.state$, {
      next: (state) => {
        this.#isOpen = state === 'open';
        this.#advertised.clear();
        this.#fragments = new Reassembler();
        for (const [topic, { type }] of this.#topics) this.#sendSubscribe(topic, type);
      },
    });
    this.ctx.addStream(this.#client.messages$, {
      next: (frame) => {
        const message = frame.op === 'fragment' ? this.#reassemble(frame) : frame;
        if (message?.op === 'publish') this.#topics.get(message.topic)?.messages.next(message.msg);
        if (message?.op === 'status') console.log(`${message.level}: ${message.msg}`);
        if (message) this.#received.next(message);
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

  /** It answers with an Observable, so that topics keep flowing while the service works. */
  call(service: string, args: Fields) {
    const id = `call:${++this.#calls}`;
    // The call waits for a connection here, where its timeout can withdraw it. `send` would keep it
    // until the connection came back, and the robot would act on a call that had been given up.
    return this.#client.state$.pipe(
      first((state) => state === 'open'),
      switchMap(() => {
        void this.#client.send({ op: 'call_service', id, service, args });
        return this.#received;
      }),
      filter((message) => message.op === 'service_response'),
      first((response) => response.id === id),
      timeout(this.#callTimeout),
      map(({ result, values }) => {
        if (result) return values;
        throw new ActorwireError('REMOTE', `${service} failed: ${JSON.stringify(values)}`);
      }),
    );
  }

  #reassemble(fragment: Fragment) {
    try {
      return this.#fragments.add(fragment);
    } catch (error) {
      console.log(`A message in fragments was dropped. ${String(error)}`);
      return undefined;
    }
  }

  #sendSubscribe(topic: string, type: string) {
    if (this.#isOpen) void this.#client.send({ op: 'subscribe', topic, type });
  }
}

const INT = 'std_msgs/msg/Int64';
const system = new ActorSystem();
const [url = 'ws://localhost:9090', callTimeout = 10_000] = process.argv.slice(2);
const ros = system.spawn(() => new Ros(url, Number(callTimeout)));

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
