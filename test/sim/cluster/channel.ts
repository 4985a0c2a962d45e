// What the scripts in src/redis/scripts/ do to a channel, stated on plain data. conformance.test.ts
// holds the two together. It leaves out damaged data, the limit on memory and scripts that fail part-way.
import type * as driver from '../../../src/cluster/driver.js';
import { ACCESS_LIFETIME, MAX_ACCESS_CHANGES } from '../../../src/cluster/driver.js';
import { MAIL_LIFETIME, MAX_MAIL } from '../../../src/cluster/driver.js';
import { RECEIPT_LIFETIME, TRACKING_PERIOD } from '../../../src/cluster/driver.js';
import { addRecord, noRecords, recordsAfter } from './records.js';

type StateHash = keyof driver.StoredStates;
type Expiring<T> = T & { expiry: number };

export const emptyChannel = () => ({
  meta: {} as Record<string, string>,
  log: noRecords(),
  sizes: [] as { time: number; count: number; bytes: number }[],
  states: new Map<string, string>(),
  streamStates: new Map<string, string>(),
  changed: undefined as Expiring<{ fields: Set<string> }> | undefined,
  history: [] as { audience: string; deadline: number; record: string }[],
  receipts: new Map<string, Expiring<{ number: number; refused: number }>>(),
  members: new Map<string, Expiring<{ silentAt: number }>>(),
  peers: new Map<string, Expiring<{ version: number; fields: Map<string, string> }>>(),
  presence: noRecords(),
  access: noRecords(),
  answers: new Map<string, Expiring<{ texts: string[] }>>(),
  mail: new Map<string, Expiring<{ texts: string[] }>>(),
});

export type ChannelData = ReturnType<typeof emptyChannel>;

interface Message {
  line: string;
  extra: string;
  state?: { hash: StateHash; field: string; payload: string };
  event?: { audience: string; limits: string };
}

/** The operations on a channel, for the process `self` at the time `now`. */
export class ChannelModel {
  constructor(
    private readonly data: ChannelData,
    private readonly self: string,
    private readonly now: number,
  ) {
    for (const map of [data.receipts, data.members, data.peers, data.answers, data.mail]) {
      for (const [name, { expiry }] of map) if (expiry <= now) map.delete(name);
    }
    if (data.changed && data.changed.expiry <= now) data.changed = undefined;
    if (data.presence.expiry <= now) data.presence = noRecords();
    if (data.access.expiry <= now) data.access = noRecords();
  }

  read(cursors: driver.Cursors, count: number): driver.NewRecords {
    const found: driver.NewRecords = {};
    for (const name of ['log', 'presence', 'access'] as const) {
      const records = recordsAfter(this.data[name], cursors[name]).slice(0, count);
      if (records.length > 0) found[name] = records;
    }
    return found;
  }

  inspect(): Pick<driver.LogStatus, 'meta' | 'tracking'> {
    const { meta, changed } = this.data;
    const tracking = !changed ? 'off' : changed.fields.has('streams') ? 'marked' : 'unmarked';
    return { meta: { ...meta }, tracking };
  }

  amend(amendment: driver.Amendment): boolean {
    const { data } = this;
    if (!this.#isAsExpected(amendment)) return false;
    for (const part of amendment.empty) {
      Object.assign(data, { [part]: emptyChannel()[part] });
      if (part === 'log') data.sizes = [];
      if (part === 'changed') {
        data.changed = { fields: new Set(['']), expiry: this.now + TRACKING_PERIOD };
      }
    }
    this.#setFields(amendment);
    data.changed?.fields.add('streams');
    data.meta = { ...amendment.setIfAbsent, ...data.meta };
    return true;
  }

  append(epoch: string, { number, batches }: driver.Write): driver.Receipt | undefined {
    const { data } = this;
    if (data.meta.epoch !== epoch) return undefined;
    const last = data.receipts.get(this.self);
    if (last && last.number > number) throw new Error('ERR A later write came first.');
    const isRepeat = last?.number === number;
    let refused = isRepeat ? last.refused : 0;
    for (const batch of isRepeat ? [] : batches) {
      const kept = this.#add(this.self, messagesOf(batch));
      refused += batch.count - kept.length;
      for (const { state } of kept) if (state) data.changed?.fields.add(state.field);
      const maxChanged = 2 * this.#number('maxKeys') + 1000;
      if (data.changed && data.changed.fields.size > maxChanged) data.changed = undefined;
    }
    this.#trimIfFarOver();
    data.receipts.set(this.self, { number, refused, expiry: this.now + RECEIPT_LIFETIME });
    return { head: this.#number('head'), refused };
  }

  load(): driver.StoredChannel {
    const { meta, log, history } = this.data;
    return {
      ...this.loadStates(),
      meta: { ...meta },
      log: log.all.toReversed(),
      history: history.map(({ record }) => record),
      now: this.now,
    };
  }

  loadStates(): driver.StoredStates {
    const { states, streamStates } = this.data;
    return { states: [...states].flat(), streamStates: [...streamStates].flat() };
  }

  putBack(change: driver.MetaChange, batches: readonly driver.BatchText[]): number | undefined {
    const { changed } = this.data;
    if (!changed || !this.#isAsExpected(change)) return undefined;
    let refused = 0;
    for (const batch of batches) {
      const unchanged = messagesOf(batch).filter(({ state }) => !changed.fields.has(state!.field));
      refused += unchanged.length - this.#add('', unchanged).length;
    }
    if (change.set.streamStatesHead) this.#markStreamStates(this.#number('head'));
    this.#setFields(change);
    this.#trimIfFarOver();
    return refused;
  }

  beat(epoch: string, term: driver.Term): driver.Heartbeat | undefined {
    const { meta, peers } = this.data;
    if (meta.epoch !== epoch) return undefined;
    const own = peers.get(this.self);
    if (own) own.expiry = this.now + term.lease;
    this.#renew(term);
    this.#trimLog();
    this.#trimHistory();
    const { lastAccess = '0-0', streamStatesLineage: lineage = '' } = meta;
    return { head: this.#number('head'), lastAccess, lineage, ...this.#roll() };
  }

  announce(term: driver.Term, { version, isWhole, lines }: driver.Announcement): boolean {
    const { peers, presence } = this.data;
    const own = peers.get(this.self);
    const kept = own?.version ?? -1;
    if (kept >= version || (!isWhole && kept !== version - 1)) return false;
    const fields = own && !isWhole ? own.fields : new Map<string, string>();
    for (const [, field, value] of lines.matchAll(/([^\n]*)\t([^\t\n]*)\n/g)) {
      if (value) fields.set(field!, value);
      else fields.delete(field!);
    }
    presence.expiry = this.now + term.lease;
    peers.set(this.self, { version, fields, expiry: presence.expiry });
    this.#renew(term);
    addRecord(presence, this.now, { node: this.self, version, ...(!isWhole && { lines }) }, 256);
    return true;
  }

  loadPeers(node: string): readonly string[] {
    const peers = this.data.peers.get(node);
    return peers ? [...[...peers.fields].flat(), 'version', String(peers.version)] : [];
  }

  markClosed({ lifetime }: driver.Term): unknown {
    return void this.data.members.set(this.self, { silentAt: 0, expiry: this.now + lifetime });
  }

  addAccessChange(number: number, type: string, identityKey: string): driver.Roll {
    const { meta, access } = this.data;
    while (parseInt(access.all[0]?.[0] ?? '') < this.now - ACCESS_LIFETIME) access.all.shift();
    const fields = { after: meta.lastAccess ?? '0-0', from: this.self, number, type, identityKey };
    meta.lastAccess = addRecord(access, this.now, fields, MAX_ACCESS_CHANGES);
    access.expiry = this.now + ACCESS_LIFETIME;
    return this.#roll();
  }

  loadAccessChanges(after: string): readonly driver.StoredRecord[] {
    return recordsAfter(this.data.access, after);
  }

  addAnswer(node: string, answer: string): unknown {
    const texts = this.data.answers.get(node)?.texts ?? [];
    texts.push(answer);
    return void this.data.answers.set(node, { texts, expiry: this.now + 60_000 });
  }

  addMail(node: string, text: string): boolean {
    const box = this.data.mail.get(node) ?? { texts: [], expiry: this.now + MAIL_LIFETIME };
    if (!this.data.members.has(node) || box.texts.length >= MAX_MAIL) return false;
    this.data.mail.set(node, box);
    return box.texts.push(text) > 0;
  }

  takeMail(node: string, count: number): readonly string[] {
    const texts = this.data.mail.get(node)?.texts ?? [];
    if (texts.length <= count) this.data.mail.delete(node);
    return texts.splice(0, count);
  }

  takeAnswers(count: number): readonly string[] {
    return this.data.answers.get(this.self)?.texts.splice(0, count) ?? [];
  }

  #number(name: string) {
    return Number(this.data.meta[name]);
  }

  #addTo(name: string, amount: number) {
    this.data.meta[name] = String(this.#number(name) + amount);
  }

  #isAsExpected({ expect }: driver.MetaChange) {
    return Object.entries(expect).every(([name, value]) => (this.data.meta[name] ?? '') === value);
  }

  #setFields({ set }: driver.MetaChange) {
    const { meta } = this.data;
    const head = meta.head ?? '0';
    for (const [name, value] of Object.entries(set)) {
      if (value === null) delete meta[name];
      else meta[name] = value.replaceAll('$head', head);
    }
  }

  /** Appends the messages that fit under `maxKeys` as one batch, and gives them. */
  #add(from: string, messages: Message[]) {
    const { meta, log, sizes } = this.data;
    const seq = this.#number('next');
    const kept: Message[] = [];
    for (const message of messages) {
      if (message.state && !this.#keepState(message.state, seq + kept.length)) continue;
      if (message.event) this.#keepEvent(message, seq + kept.length);
      kept.push(message);
    }
    const count = kept.length;
    if (count === 0) return kept;
    if (kept.some(({ event }) => event)) this.#trimHistory();
    const lines = kept.map(({ line }) => `${line}\n`).join('');
    const hasExtras = kept.some(({ extra }) => extra);
    const extras = hasExtras ? kept.map(({ extra }) => `${extra}\n`).join('') : '';
    const header = { epoch: meta.epoch, after: meta.head, seq, count, from };
    const id = addRecord(log, this.now, { ...header, lines, ...(hasExtras && { extras }) });
    const bytes = Buffer.byteLength(lines + extras);
    sizes.push({ time: parseInt(id), count, bytes });
    Object.assign(meta, { head: String(seq + count - 1), next: String(seq + count) });
    this.#addTo('count', count);
    this.#addTo('bytes', bytes);
    return kept;
  }

  #keepState({ hash, field, payload }: NonNullable<Message['state']>, seq: number) {
    const { data } = this;
    const hasRoom = data.states.size + data.streamStates.size < this.#number('maxKeys');
    if (payload === '') data[hash].delete(field);
    else if (hasRoom || data[hash].has(field)) data[hash].set(field, `${seq}\t${payload}`);
    else return false;
    if (hash === 'streamStates') this.#markStreamStates(seq);
    return true;
  }

  #markStreamStates(seq: number) {
    const { meta } = this.data;
    Object.assign(meta, { streamWriteEpoch: meta.epoch, streamWriteSeq: String(seq) });
  }

  #keepEvent({ event, extra }: Message, seq: number) {
    const { audience, limits } = event!;
    const [maxEvents, maxAge] = limits.split(',').map((limit) => Number(limit || Infinity));
    // Redis has a hash of the audience in place of the zeros. No reader looks at it.
    const record = `${String(seq).padStart(56, '0')}\t${this.now}\t${extra}`;
    this.data.history.push({ audience, deadline: this.now + maxAge!, record });
    this.#addTo('historyBytes', Buffer.byteLength(record));
    const own = this.data.history.filter((other) => other.audience === audience);
    this.#dropEvents(own.slice(0, Math.max(0, own.length - maxEvents!)));
  }

  /** An event that has expired takes the older ones of its audience with it. */
  #trimHistory() {
    const expired = new Set<string>();
    this.#dropEvents(
      this.data.history.toReversed().filter(({ audience, deadline }) => {
        if (deadline <= this.now) expired.add(audience);
        return expired.has(audience);
      }),
    );
    while (this.#number('historyBytes') > this.#number('maxHistoryBytes')) {
      this.#dropEvents(this.data.history.slice(0, 1));
    }
  }

  #dropEvents(events: ChannelData['history']) {
    if (events.length === 0) return;
    this.data.history = this.data.history.filter((event) => !events.includes(event));
    for (const { record } of events) this.#addTo('historyBytes', -Buffer.byteLength(record));
  }

  #trimIfFarOver() {
    const isOver = (total: string, max: string) => this.#number(total) > 1.25 * this.#number(max);
    if (isOver('count', 'maxMessages') || isOver('bytes', 'maxBytes')) this.#trimLog();
  }

  #trimLog() {
    const { sizes, log } = this.data;
    for (let oldest; (oldest = sizes[0]);) {
      const age = this.now - oldest.time;
      const isNeeded =
        age <= this.#number('maxAge') &&
        this.#number('count') - oldest.count < this.#number('maxMessages') &&
        this.#number('bytes') - oldest.bytes < this.#number('maxBytes');
      if (isNeeded || (age < 1000 && sizes.length <= 64)) break;
      sizes.shift();
      log.all.shift();
      this.#addTo('count', -oldest.count);
      this.#addTo('bytes', -oldest.bytes);
    }
  }

  #renew({ lease, lifetime }: driver.Term) {
    const { members } = this.data;
    if (members.get(this.self)?.silentAt === 0) return;
    members.set(this.self, { silentAt: this.now + lease, expiry: this.now + lifetime });
  }

  #roll(): driver.Roll {
    const { members, peers } = this.data;
    return {
      now: this.now,
      members: new Map([...members].map(([node, { silentAt }]) => [node, silentAt])),
      versions: new Map([...peers].map(([node, { version }]) => [node, version])),
    };
  }
}

/** Only what is broadcast is kept outside the log, not what is sent to one peer. */
function messagesOf({ lines, extras, count }: driver.BatchText): Message[] {
  const extraLines = extras.split('\n');
  return lines.split('\n', count).map((line, index) => {
    const message: Message = { line, extra: extraLines[index] ?? '' };
    const isOfStream = message.extra.includes('\t');
    const columns = (isOfStream ? message.extra : line).split('\t');
    const [limits, to, ...names] = isOfStream ? columns.slice(1) : ['', ...columns];
    const payload = names.pop()!;
    if (to !== '') return message;
    const hash = isOfStream ? 'streamStates' : 'states';
    if (names.at(-1)) message.state = { hash, field: names.join('\t'), payload };
    else if (limits) message.event = { audience: names.join('\t'), limits };
    return message;
  });
}
