/* The check that states never go back, and end at the latest of each key. */
import { isSameMessage, type Message } from '../contract.js';
import type { Checker, Watch } from '../watch.js';
import type { Complaint } from '../workload.js';
import type { World } from '../world.js';

/** One value that a key has had. With no message, the key was retired. */
export interface Version {
  readonly id: number;
  readonly message: Message | undefined;
  /** Whether the manual allows that it is not, or no longer, in the order. */
  readonly mayBeLost: () => boolean;
}

/** All that the keys of one audience have been. Each key has one writer at a time, so its versions have one order. */
export class StateTable {
  readonly keys = new Map<string, Version[]>();

  add(key: string, version: Version): void {
    if (!this.keys.has(key)) this.keys.set(key, []);
    this.keys.get(key)!.push(version);
  }

  /** The messages of the keys that are not retired. */
  current(): Message[] {
    return [...this.keys.values()].flatMap((versions) => versions.at(-1)?.message ?? []);
  }

  /** The versions that a key may end at: the last one that cannot be lost, and all later ones. */
  endings(key: string): (Message | undefined)[] {
    const versions = this.keys.get(key) ?? [];
    const sure = versions.findLastIndex(({ mayBeLost }) => !mayBeLost());
    const later = versions.slice(sure + 1).map(({ message }) => message);
    return [versions[sure]?.message, ...later];
  }
}

/** What the manual allows of a stream with a source, beyond what it allows of broadcasts. */
export interface SourceRules {
  /** States may go back when its result changes. */
  eraOf(): unknown;
  /** Whether this version may be followed by an older one. */
  mayBeOvertaken(id: number): boolean;
}

export class StateChecker implements Checker {
  /** For each key, the id of the newest version that has been shown. */
  readonly #floors = new Map<string, number>();
  /** For each key, the connection on which that was. */
  readonly #shownOn = new Map<string, number>();
  readonly #updates = new Map<string, number>();
  #shown: ReadonlyMap<string, Message> = new Map();
  #era: unknown;

  constructor(
    private readonly world: World,
    private readonly watch: Watch,
    private readonly table: StateTable,
    private readonly rules?: SourceRules,
  ) {
    this.#era = rules?.eraOf();
  }

  message(message: Message): void {
    const { watch } = this;
    const { id, key } = message;
    watch.delivered(id);
    const sent = this.table.keys.get(key)?.findLast((version) => version.id === id);
    if (!isSameMessage(message, sent?.message))
      return watch.fail('what arrives is what was sent', `got ${JSON.stringify(message)}`);
    this.#followEra();
    const floor = this.#floors.get(key) ?? 0;
    if (id < floor && !this.#mayGoBack(key, floor))
      return watch.fail('no state goes back', `got #${id} of "${key}" after #${floor}`);
    this.#floors.set(key, id);
    this.#shownOn.set(key, watch.tab.connections);
    if (id > floor) this.#countUpdate(key);
  }

  latest(latest: ReadonlyMap<string, Message> | Message | undefined): void {
    const shown = latest instanceof Map ? latest : new Map(latest ? [['', latest as Message]] : []);
    this.#followEra();
    for (const [key, { id }] of this.#shown) {
      if (shown.has(key)) continue;
      this.world.log(`${this.watch.name} loses "${key}"`);
      const retirement = this.table.keys.get(key)?.find((one) => one.id > id && !one.message);
      const floor = this.#floors.get(key);
      if (floor === undefined) continue;
      if (this.#mayGoBack(key, id)) this.#floors.delete(key);
      else if (retirement) this.#floors.set(key, Math.max(retirement.id, floor));
      else this.watch.fail('no state goes back', `lost "${key}" at #${id}`);
    }
    this.#shown = shown;
  }

  shows(key: string): boolean {
    return this.#shown.has(key);
  }

  *unsettled(): Iterable<Complaint> {
    const { watch } = this;
    for (const key of this.table.keys.keys()) {
      const shown = this.#shown.get(key);
      const endings = this.table.endings(key);
      if (endings.some((ending) => isSameMessage(ending, shown))) continue;
      const names = [shown, ...endings].map((one) => (one ? `#${one.id}` : 'nothing'));
      const detail = `${watch.name} shows ${names.shift()} for "${key}", not ${names.join(' or ')}`;
      yield ['nothing live stays wrong', detail, ...watch.about];
    }
  }

  #mayGoBack(key: string, id: number): boolean {
    const { losses, isCluster } = this.world;
    if (isCluster && this.rules?.mayBeOvertaken(id)) return true;
    return isCluster && losses.mayGoBack(id, this.#shownOn.get(key) !== this.watch.tab.connections);
  }

  #followEra(): void {
    const era = this.rules?.eraOf();
    if (era !== this.#era) this.#floors.clear();
    this.#era = era;
  }

  /** The network can bunch updates, so only their total shows whether the throttle holds. */
  #countUpdate(key: string): void {
    const { world, watch } = this;
    const { throttle } = watch.target;
    if (!throttle) return;
    const updates = (this.#updates.get(key) ?? 0) + 1;
    const periods = (world.now - world.timeOf(watch.startedAt)) / throttle;
    this.#updates.set(key, updates);
    if (updates > periods + 1 + watch.tab.connections + watch.gaps)
      watch.fail('a throttle holds', `got ${updates} updates of "${key}"`);
  }
}
