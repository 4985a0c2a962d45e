import type { WantedTopic } from '../../channel/client-frames.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { exposed, type ExposedError } from '../../core/exposure.js';
import { quote } from '../../core/text.js';
import type { Session } from './session.js';

interface Membership {
  readonly id: number;
  isAllowed: boolean;
}

/** The topics of one session, and the questions to `allowTopic` that decide them. */
export class Memberships {
  readonly #session: Session;
  readonly #byTopic = new Map<string, Membership>();
  /** The deadlines of hooks that have not answered, whether or not anyone still waits for them. */
  readonly #pending = new Set<NodeJS.Timeout>();
  /** Topics of the hello that are not yet decided. The feed waits, so that they start with it. */
  readonly #restoring = new Set<string>();

  constructor(session: Session) {
    this.#session = session;
  }

  get isRestoring(): boolean {
    return this.#restoring.size > 0;
  }

  subscribe(topic: string, id: number): void {
    this.unsubscribe(topic);
    const { feed, host } = this.#session;
    this.#ask(topic, id, () => feed.join(topic, host.node.journal.head, false));
  }

  unsubscribe(topic: string): void {
    const membership = this.#byTopic.get(topic);
    if (!membership) return;
    this.#byTopic.delete(topic);
    this.#session.feed.leave(topic);
    if (membership.isAllowed) this.#session.announce(topic, false);
    if (this.#restoring.delete(topic)) this.#session.wake();
  }

  /**
   * Makes the topics those of a client's hello.
   * @param since - Where the client stands, if it held these topics in a session that is not this one.
   */
  restore(wanted: readonly WantedTopic[], since: number | undefined): void {
    const ids = new Map(wanted.map(({ topic, id }) => [topic, id]));
    for (const [topic, { id }] of this.#byTopic) if (ids.get(topic) !== id) this.unsubscribe(topic);
    const { feed, host } = this.#session;
    for (const { topic, id, synced = false } of wanted) {
      if (!this.#hasRoomFor(topic)) {
        this.subscribe(topic, id);
        continue;
      }
      const wasHeld = since !== undefined || feed.isIn(topic);
      feed.join(topic, since ?? host.node.journal.head, wasHeld && synced);
      this.#restoring.add(topic);
      this.#ask(topic, id, () => {
        this.#restoring.delete(topic);
        this.#session.wake();
      });
    }
  }

  /** The client is away. It keeps its seats, and is asked about again when it is back. */
  suspend(): void {
    for (const [topic, { id, isAllowed }] of this.#byTopic) {
      if (isAllowed) this.#session.announce(topic, false);
      this.#byTopic.set(topic, { id, isAllowed: false });
    }
    this.#pending.forEach(clearTimeout);
    this.#pending.clear();
  }

  #hasRoomFor(topic: string): boolean {
    const { maxTopics } = this.#session.host.node.limits;
    return (
      (this.#byTopic.size < maxTopics || this.#byTopic.has(topic)) && this.#pending.size < maxTopics
    );
  }

  #ask(topic: string, id: number, onAllowed: () => void): void {
    const session = this.#session;
    if (!this.#hasRoomFor(topic)) {
      return this.#deny(
        topic,
        id,
        new ActorwireError('OVERLOADED', "The peer is at the server's maxTopics."),
      );
    }
    const membership = { id, isAllowed: false };
    this.#byTopic.set(topic, membership);
    this.#consultHook(topic, (verdict) => {
      if (this.#byTopic.get(topic) !== membership) return;
      if (verdict !== true) {
        this.unsubscribe(topic);
        return this.#deny(topic, id, verdict);
      }
      membership.isAllowed = true;
      session.link?.send({ t: 'subscribed', topic, id });
      onAllowed();
      session.announce(topic, true);
    });
  }

  /** A hook that answers at once is obeyed at once, so the frames after a `subscribe` find it done. */
  #consultHook(topic: string, decide: (verdict: true | ActorwireError) => void): void {
    const { allowTopic, handshakeTimeout } = this.#session.host;
    const denied = (): ActorwireError =>
      new ActorwireError('UNAUTHORIZED', `The topic ${quote(topic)} was denied.`);
    const verdictOf = (answer: unknown): true | ActorwireError => answer === true || denied();
    const failed = (cause: unknown): ActorwireError => {
      if (exposed(cause)) return cause as ActorwireError;
      this.#session.report(failure('FAILED', 'allowTopic threw.', cause));
      return denied();
    };
    let answer;
    try {
      answer = allowTopic(topic, this.#session.peer);
    } catch (cause) {
      return decide(failed(cause));
    }
    if (typeof answer !== 'object') return decide(verdictOf(answer));

    const settle = (verdict: true | ActorwireError): void => {
      clearTimeout(deadline);
      if (this.#pending.delete(deadline)) decide(verdict);
    };
    const deadline = setTimeout(
      () =>
        settle(new ActorwireError('TIMEOUT', 'allowTopic did not answer within handshakeTimeout.')),
      handshakeTimeout,
    );
    this.#pending.add(deadline);
    void Promise.resolve(answer).then(verdictOf, failed).then(settle);
  }

  #deny(topic: string, id: number, error: ActorwireError): void {
    this.#session.link?.send({ t: 'denied', topic, id, error: exposed(error) as ExposedError });
  }
}
