import { randomBytes } from 'node:crypto';
import type { Contract } from '../channel/contract.js';
import { isDeeperThan } from '../channel/json.js';
import type { Codec } from '../channel/codec.js';
import { ActorwireError, failure } from '../core/errors.js';
import { ErrorStream } from '../core/error-stream.js';
import { OrderedSubject } from '../core/ordered-subject.js';
import { contextFor } from '../core/validate.js';
import { localLink, type Backplane, type BackplaneLink } from './backplane.js';
import type { Entry, Publication } from './feed/entry.js';
import { Hub } from './feed/hub.js';
import { Journal } from './feed/journal.js';
import { Inbox } from './inbox.js';
import { channelLimits, type Limits, type StatusWsOptions } from './options.js';
import type { Peer, PeerEvent, Received } from './peer.js';
import { Roster, type PresenceChange } from './presence.js';
import { checkPublication } from './publications.js';

/** What the sessions of one channel share in one process. */
export class ChannelNode {
  readonly errors = new ErrorStream();
  readonly peerEvents = new OrderedSubject<PeerEvent<Peer>>();
  readonly roster = new Roster();
  readonly limits: Limits;
  readonly journal: Journal;
  readonly hub: Hub;
  readonly inbox: Inbox<Received<unknown, Peer>>;
  backplane: BackplaneLink = localLink((entry) => this.#append(entry));
  isClosing = false;

  constructor(
    readonly contract: Contract,
    options: StatusWsOptions,
  ) {
    const limits = (this.limits = channelLimits(options));
    const epoch = randomBytes(9).toString('base64url');
    this.journal = new Journal(epoch, !!contract.keyOf, limits.replay, !!options.backplane);
    this.hub = new Hub(this.journal);
    this.inbox = new Inbox(limits.capacity, limits.maxQueuedBytes, this.errors.report);
  }

  async join(backplane: Backplane): Promise<void> {
    this.backplane = await backplane.open({
      replay: this.limits.replay,
      maxKeys: this.limits.maxKeys,
      maxHistoryBytes: 2 ** 26,
      changeAccess: () => Promise.reject(failure('UNAVAILABLE', 'This node cannot change access.')),
      report: this.errors.report,
      check: (publication) => checkPublication(this.contract, publication),
      restore: (history) => {
        this.journal.restore(history, performance.now());
        this.hub.schedule();
      },
      append: (entry) => this.journal.append(entry),
      flush: this.hub.flush,
      states: () => this.journal.states(),
      presenceChanged: (node, change) => this.roster.apply(node, change),
    });
  }

  publish(publication: Publication): void {
    if (this.isClosing) throw failure('CLOSED', 'The server is closed.');
    const { journal, limits } = this;
    const isState = publication.key !== undefined && publication.json !== undefined;
    if (isState && journal.keyCount >= limits.maxKeys && !journal.hasKey(publication)) {
      throw failure(
        'OVERLOADED',
        `${limits.maxKeys} keys are kept. Retire some, or raise maxKeys.`,
      );
    }
    this.backplane.publish(publication);
  }

  changePresence(change: PresenceChange): void {
    this.roster.apply('', change);
    this.backplane.presenceChanged(change);
  }

  /** Validates what a client sent. Throws an `INVALID` that the client may see. */
  decode(codec: Codec, data: unknown): unknown {
    const { maxDepth } = this.limits;
    if (!isDeeperThan(data, maxDepth)) return codec.decode(data, true, contextFor(data));
    throw new ActorwireError(
      'INVALID',
      `The message nests deeper than the maxDepth of ${maxDepth}.`,
    );
  }

  #append(entry: Entry): void {
    this.journal.append(entry);
    this.hub.schedule();
  }
}
