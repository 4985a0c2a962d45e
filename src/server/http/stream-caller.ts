import { parseJson } from '../../channel/frames.js';
import { microtask, now, startTimer, wallTime } from '../../core/env.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { exposed, httpStatusOf } from '../../core/exposure.js';
import type { Cancel } from '../../core/sink.js';
import { CLOSING } from '../../transport/endpoint.js';
import type { HttpCall } from '../../transport/http/call.js';
import type { Audience, MemberFeed } from '../feed/audience.js';
import { audienceIdOf, isUnreadable } from '../feed/entry.js';
import { catchUp } from '../queries/catch-up.js';
import { RunningQuery } from '../queries/running-query.js';
import type { Grant } from '../session/access.js';
import type { WatchServices } from '../session/watches.js';
import type { Verdict, Watchable } from '../stream-rules.js';
import { HttpCaller, type CallerServices } from './caller.js';

/** What all reads of streams by HTTP share. */
export interface HttpStreamServices extends CallerServices {
  readonly watches: WatchServices;
  readonly streams: ReadonlyMap<string, unknown>;
  /** How long `allow` and the first load may take together. */
  readonly loadTimeout: number;
}

/** Answers with the present value of one stream. It starts the source or the query, as a watcher would. */
export class StreamCaller extends HttpCaller implements MemberFeed {
  readonly running = 0;
  readonly #services: HttpStreamServices;
  /** The deadline of the check of access that is under way. Nothing is sent while there is one. */
  readonly #checks = new Set<Cancel>();
  readonly #cleanUps: Cancel[] = [];
  #target!: Watchable;
  #audience: Audience | undefined;
  /** Its query is not yet known to have all that was written before the call came. */
  #isCatchingUp = false;

  /** @param otherReads - How many more streams this user is waiting for. */
  constructor(
    call: HttpCall,
    grant: Grant,
    id: string,
    services: HttpStreamServices,
    private readonly otherReads: number,
  ) {
    super(call, grant, id, services);
    this.#services = services;
  }

  start(name: string): void {
    const { watches, streams, loadTimeout } = this.#services;
    if (this.otherReads >= watches.maxTopics) {
      watches.refusals.maxTopics++;
      return this.fail({ code: 'OVERLOADED', message: "The user is at the server's maxTopics." });
    }
    try {
      this.#target = watches.rules.resolve({ id: 0, stream: name, d: this.#params() });
    } catch (error) {
      return this.#deny(error as ActorwireError, streams.has(name) ? undefined : 404);
    }
    const message = 'The stream did not load in time. Try again later.';
    this.#cleanUps.push(startTimer(loadTimeout, () => this.fail({ code: 'TIMEOUT', message })));
    this.#check();
  }

  async recheck(): Promise<void> {
    if (!this.isOver) this.#check();
  }

  close(): void {
    this.fail({ code: 'UNAVAILABLE', message: CLOSING });
  }

  /** A source is half-way through a change as it tells of its status, so the answer waits for it to finish. */
  statusChanged(): void {
    microtask(() => this.#answerIfReady());
  }

  offer(): void {}

  interrupt(): void {}

  protected stop(): void {
    this.#abandonCheck();
    for (const cleanUp of this.#cleanUps.splice(0)) cleanUp();
  }

  #params(): unknown {
    const { url = '' } = this.call.request;
    const text = new URLSearchParams(/\?.*/s.exec(url)?.[0]).get('params');
    try {
      return text === null ? null : parseJson(text);
    } catch (cause) {
      this.#services.watches.refusals.invalid++;
      const message = 'The params must be JSON, in which a text has quotes: params="north".';
      throw new ActorwireError('INVALID', message, { cause });
    }
  }

  #check(): void {
    this.#abandonCheck();
    this.#services.watches.rules.check(this.#target, this.peer, this.#checks, this.#decide);
    // The rule itself may have dismissed the caller.
    if (this.isOver) this.#abandonCheck();
  }

  #abandonCheck(): void {
    for (const cancel of this.#checks) cancel();
    this.#checks.clear();
  }

  readonly #decide = (verdict: Verdict): void => {
    if (this.isOver) return;
    if (verdict.type === 'allowed') return this.#load();
    const { description } = this.#target;
    if (verdict.type === 'down') {
      const message = `Access to the ${description} cannot be checked now.`;
      this.fail({ code: 'UNAVAILABLE', message });
      return this.report(failure(verdict.error.code, message, verdict.error));
    }
    this.#services.watches.refusals.allow++;
    this.#deny(verdict.error, 403);
    if (verdict.fault) this.report(verdict.fault);
  };

  #load(): void {
    try {
      if (this.#target.isSourced && !this.#audience) this.#watchSource();
    } catch (error) {
      return this.#deny(error as ActorwireError);
    }
    this.#answerIfReady();
  }

  #watchSource(): void {
    const { sources } = this.#services.watches;
    const lease = sources.watch(this.#target, (error) => this.#deny(error));
    const audience = (this.#audience = sources.journal.audienceOf(this.#target.recipients));
    const member = { feed: this };
    audience.members.add(member);
    this.#cleanUps.push(() => {
      audience.members.delete(member);
      lease.release(false);
      sources.journal.release(audience);
    });
    if (!(lease.producer instanceof RunningQuery)) return;
    this.#isCatchingUp = true;
    const caughtUp = (): void => {
      this.#isCatchingUp = false;
      this.statusChanged();
    };
    this.#cleanUps.push(catchUp([lease.producer], false, caughtUp));
  }

  #answerIfReady(): void {
    if (this.isOver || this.#checks.size > 0) return;
    const { recipients, stream } = this.#target;
    const audience =
      this.#audience ?? this.#services.watches.journal.find(audienceIdOf(recipients));
    if (this.#isCatchingUp || audience?.status === 'loading') return;
    if (wallTime() >= this.grant.expiresAt) return this.refuse('Access has expired.');
    if (audience?.status === 'stale' || audience?.states?.unreadable) {
      return this.fail({ code: 'UNAVAILABLE', message: 'The stream is stale. Try again later.' });
    }
    const json = presentValue(stream.kind, audience);
    this.call.answer(json === undefined ? 204 : 200, json);
    this.end();
  }

  /** The caller has been let in, so a refusal of access is 403 and not 401. */
  #deny(error: ActorwireError, status?: number): void {
    const visible = exposed(error) ?? { code: error.code, message: 'It was refused.' };
    const usual = visible.code === 'UNAUTHORIZED' ? 403 : httpStatusOf(visible.code);
    this.fail(visible, status ?? usual);
  }
}

/** The JSON of the one state, of all keyed states, or of the history since its last gap. */
function presentValue(
  kind: Watchable['stream']['kind'],
  audience: Audience | undefined,
): string | undefined {
  if (kind === 'state') return audience?.states?.get('')?.json;
  audience?.history?.expire(now());
  const entries =
    kind === 'states'
      ? audience?.states?.pages.flatMap(({ slots }) => slots.map(({ entry }) => entry))
      : audience?.history?.after(0, Infinity);
  const payloads = [];
  for (const entry of entries ?? []) {
    if (isUnreadable(entry)) payloads.length = 0;
    else if (entry.json !== undefined) payloads.push(entry.json);
  }
  return `[${payloads.join()}]`;
}
