import { inspect } from 'node:util';
import { Subject } from 'rxjs';
import { ActorwireError } from '../core/errors.js';
import { oneLine, quote, reasonOf } from '../core/text.js';
import type { Entities } from '../entities/entities.js';
import type { Host } from '../entities/host.js';
import type { WaitingMessage } from '../entities/messages/waiting.js';
import { keyOf } from '../entities/stores/operations.js';
import type { Loaded } from '../entities/stores/store.js';
import { PAGE_SIZE, pageOf, type EntityDetails, type EntityRow } from './contract.js';
import type { KindRow, MessageRow, Search } from './contract.js';

const MAX_STATE_LENGTH = 50_000;
const MAX_PREVIEW_LENGTH = 300;

/** The tables of entities and their messages. They read the stores, and start no entity. */
export class EntityTables {
  /** Emits when a page has retried or discarded a message. */
  readonly changes$ = new Subject<void>();
  readonly #byName = new Map<string, Entities<unknown>>();

  constructor(all: readonly Entities<unknown>[]) {
    for (const entities of new Set(all)) {
      const { name } = entities.host.settings;
      const label = this.#byName.has(name) ? `${name} (${this.#byName.size + 1})` : name;
      this.#byName.set(label, entities);
    }
  }

  kinds(): Promise<KindRow[]> {
    const rows = [...this.#byName].map(async ([name, entities]) => ({
      name,
      indexes: entities.host.settings.indexes.names,
      running: entities.host.runningCount,
      saved: await entities.count().catch(causeOf),
    }));
    return Promise.all(rows);
  }

  /** The entities of any name that have this id. */
  async withId(id: string): Promise<EntityRow[]> {
    const rows = [...this.#byName.keys()].map((name) =>
      this.#with(name, async (entities) => {
        const [{ entity }, waiting] = await Promise.all([
          load(entities.host, id),
          entities.waiting(id, 1),
        ]);
        if (!entity && waiting.length === 0 && !entities.host.isRunning(id)) return [];
        const { state, problem } = stateOf(entities.host, id, entity);
        return { name, id, preview: problem ?? previewOf(state) };
      }),
    );
    return (await Promise.all(rows)).flat();
  }

  search({ name, index, value, after }: Search): Promise<EntityRow[]> {
    return this.#with(name, async (entities) => {
      const wheres =
        index === undefined ? [{}] : meaningsOf(value).map((one) => ({ [index]: one }));
      for (const where of wheres) {
        const found = await entities.list({ where, after, limit: PAGE_SIZE + 1 });
        if (found.length > 0)
          return found.map(({ id, state }) => ({ name, id, preview: previewOf(state) }));
      }
      return [];
    });
  }

  details(name: string, id: string): Promise<EntityDetails> {
    return this.#with(name, async ({ host }) => {
      const [{ entity }, owner] = await Promise.all([load(host, id), ownerOf(host, id)]);
      const { state, problem, isSaved } = stateOf(host, id, entity);
      const text = problem ? (entity?.data ?? '') : format(state, 80);
      const isCut = text.length > MAX_STATE_LENGTH;
      const shown = isCut ? `${text.slice(0, MAX_STATE_LENGTH)}…` : text;
      return { state: isSaved ? shown : undefined, problem, owner, alarm: entity?.alarm };
    });
  }

  waiting(name: string, id: string, offset: number): Promise<MessageRow[]> {
    return this.#with(name, async (entities) => {
      const messages = await entities.waiting(id, offset + PAGE_SIZE + 1);
      return pageOf(messages, offset).map((message) => rowOf(name, message));
    });
  }

  /** By name, and then by `messageId`. */
  async parked(last: { name: string; messageId: string } | undefined): Promise<MessageRow[]> {
    const names = [...this.#byName.keys()];
    const rows: MessageRow[] = [];
    for (const name of names.slice(last ? names.indexOf(last.name) : 0)) {
      const after = name === last?.name ? last.messageId : undefined;
      const limit = PAGE_SIZE + 1 - rows.length;
      if (limit === 0) break;
      const messages = await this.#with(name, (entities) => entities.parked({ after, limit }));
      rows.push(...messages.map((message) => rowOf(name, message)));
    }
    return rows;
  }

  async unpark(how: 'retry' | 'discard', name: string, messageId: string): Promise<boolean> {
    try {
      return await this.#with(name, (entities) => entities[how](messageId));
    } finally {
      this.changes$.next();
    }
  }

  /** A failure becomes a refusal, so that the page can show its cause beside the table. */
  async #with<T>(name: string, work: (entities: Entities<unknown>) => Promise<T>): Promise<T> {
    const entities = this.#byName.get(name);
    if (!entities) throw new ActorwireError('NOT_FOUND', `No entities are named ${quote(name)}.`);
    return work(entities).catch((error: unknown) => {
      throw new ActorwireError('FAILED', `${quote(name)}: ${causeOf(error)}`);
    });
  }
}

/** An outage of the store has a stock message, and only its cause tells what is wrong. */
function causeOf(error: unknown): string {
  const isOutage = error instanceof ActorwireError && error.code === 'UNAVAILABLE' && error.cause;
  return isOutage ? `The store failed: ${reasonOf(error.cause)}` : reasonOf(error);
}

function load({ store, settings }: Host, id: string): Promise<Loaded> {
  const key = keyOf(settings.name, id);
  return new Promise((done, failed) => store.loads.add({ input: () => key, done, failed }));
}

function stateOf(
  { settings }: Host,
  id: string,
  entity: Loaded['entity'],
): { readonly isSaved: boolean; readonly state?: unknown; readonly problem?: string } {
  try {
    const read = entity && settings.codec.fromStored(entity, id);
    return { isSaved: read !== undefined, state: read?.state.value };
  } catch (error) {
    return { isSaved: true, problem: (error as ActorwireError).message };
  }
}

async function ownerOf(host: Host, id: string): Promise<string> {
  const idle = 'None, since it is not running';
  if (!host.router.owners) return host.isRunning(id) ? 'This node' : idle;
  return host.router.owners(id).then(
    ({ self, owner }) => (!owner ? idle : `${owner === self ? 'This' : 'Another'} node, ${owner}`),
    (error: unknown) => `Unknown: ${reasonOf(error)}`,
  );
}

/** What a user may mean by typed text. `42` and `true` are first taken as a number and a boolean. */
function meaningsOf(text = ''): (string | number | boolean)[] {
  if (text === 'true' || text === 'false') return [text === 'true', text];
  return String(Number(text)) === text ? [Number(text), text] : [text];
}

function format(value: unknown, breakLength: number): string {
  return inspect(value, { depth: 20, maxArrayLength: 1000, breakLength, customInspect: false });
}

function previewOf(value: unknown): string {
  if (value === undefined) return '';
  const options = { depth: 3, maxArrayLength: 20, breakLength: Infinity, compact: true };
  return oneLine(inspect(value, { ...options, customInspect: false }), MAX_PREVIEW_LENGTH);
}

function rowOf(
  name: string,
  message: Omit<WaitingMessage, 'sender' | 'timer' | 'due'> & Partial<WaitingMessage>,
): MessageRow {
  const { messageId, id, args, attempts, error, timer, due, sender } = message;
  const call = `${message.message}(${args.map((arg) => previewOf(arg) || 'undefined').join(', ')})`;
  const from = sender && (JSON.parse(sender) as string[]).join('/');
  return { name, id, messageId, call: oneLine(call, 1000), attempts, error, timer, due, from };
}
