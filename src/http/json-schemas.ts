/*
 * The JSON Schema of what really crosses the wire. That is a schema's input in both directions, since
 * the receiver parses it. Zod describes most of it, and this file adds what channel/json-form.ts does.
 */
import { toJSONSchema, type $ZodType } from 'zod/v4/core';
import { droppableFields, standsAsNull, toJson } from '../channel/json-form.js';
import { definitionOf } from '../core/zod.js';

export type JsonSchema = Record<string, unknown>;

const COMPONENTS = '#/components/schemas/';
const NULL = { type: 'null' };

/** Describes the schemas of one document. Those that hold themselves, or have an `id`, become its components. */
export class JsonSchemas {
  readonly components = new Map<string, JsonSchema>();
  /** The schemas that are being described, each with its component's name once it is found inside itself. */
  readonly #open = new Map<$ZodType, { name?: string }>();
  /** The component of each `id` that the application has given with `.meta()`. */
  readonly #nameById = new Map<string, string>();

  /** Adds a component under a name that is still free, and gives a reference to it. */
  add(wanted: string, schema: JsonSchema): JsonSchema {
    const name = this.#reserve(wanted);
    this.components.set(name, schema);
    return referenceTo(name);
  }

  /** Describes a whole message, or an item of a list. `label` names the components that it needs. */
  item(schema: $ZodType, label: string): JsonSchema {
    return orNull(schema, this.describe(schema, label));
  }

  /** As `item`, without the `null` that stands for undefined. */
  describe(schema: $ZodType, label: string): JsonSchema {
    const outer = this.#open.get(schema);
    if (outer) return referenceTo((outer.name ??= this.#reserve(label)));
    const own: { name?: string } = {};
    this.#open.set(schema, own);
    const converted = toJSONSchema(schema, {
      io: 'input',
      unrepresentable: 'any',
      override: ({ zodSchema, jsonSchema }) => this.#adjust(zodSchema, jsonSchema, label),
    });
    this.#open.delete(schema);
    return this.#hoist(converted, own, label);
  }

  #adjust(schema: $ZodType, json: JsonSchema, label: string): void {
    const def = definitionOf(schema);
    const set = (form: JsonSchema): void => void Object.assign(json, form);
    switch (def.type) {
      case 'date':
        return set({ type: 'string', format: 'date-time' });
      case 'bigint':
        return set({ type: 'string', pattern: '^-?[0-9]+$' });
      case 'undefined':
      case 'void':
        return set(NULL);
      case 'set':
        return set({ type: 'array', items: this.item(def.valueType, label) });
      case 'map': {
        const prefixItems = [def.keyType, def.valueType].map((part) => this.item(part, label));
        const pair = { type: 'array', prefixItems, minItems: 2, maxItems: 2 };
        return set({ type: 'array', items: pair });
      }
      case 'array':
        return set({ items: orNull(def.element, json.items as JsonSchema) });
      case 'tuple': {
        const items = json.prefixItems as JsonSchema[];
        if (def.rest) set({ items: orNull(def.rest, json.items as JsonSchema) });
        return set({ prefixItems: def.items.map((part, i) => orNull(part, items[i] ?? {})) });
      }
      case 'object': {
        const dropped = droppableFields(def.shape);
        const required = json.required as string[] | undefined;
        return set({ required: required?.filter((key) => !dropped.includes(key)) });
      }
      case 'default':
      case 'prefault':
        return 'default' in json
          ? set({ default: JSON.parse(toJson(def.defaultValue)) })
          : undefined;
      case 'catch':
        return set({ default: undefined });
      // OpenAPI leaves a field that is `readOnly` out of requests.
      case 'readonly':
        return set({ readOnly: undefined });
      default:
    }
  }

  /** Moves zod's definitions among the components, and points its references there. */
  #hoist(converted: object, own: { name?: string }, label: string): JsonSchema {
    const unnamed = new Map<string, string>();
    const nameOf = (id: string): string => {
      const isGiven = !id.startsWith('__schema');
      const names = isGiven ? this.#nameById : unnamed;
      if (!names.has(id)) names.set(id, this.#reserve(isGiven ? id : label));
      return names.get(id) as string;
    };
    const repoint = (key: string, value: unknown): unknown => {
      if (key !== '$ref' || typeof value !== 'string') return value;
      if (value === '#') return COMPONENTS + (own.name ??= this.#reserve(label));
      const id = /^#\/\$defs\/(.*)/s.exec(value)?.[1];
      return id ? COMPONENTS + nameOf(id.replaceAll('~1', '/').replaceAll('~0', '~')) : value;
    };
    const { $defs = {}, ...root } = JSON.parse(JSON.stringify(converted), repoint) as JsonSchema;
    const keep = (name: string, schema: JsonSchema): JsonSchema => {
      this.components.set(name, schema);
      return referenceTo(name);
    };
    const definitions = Object.entries($defs as Record<string, JsonSchema>);
    // Zod 4.1 leaves an `id` in its schema, which is no keyword of JSON Schema.
    for (const schema of [root, ...definitions.map(([, part]) => part)]) delete schema.id;
    delete root.$schema;
    for (const [id, schema] of definitions) keep(nameOf(id), schema);
    return own.name === undefined ? root : keep(own.name, root);
  }

  #reserve(wanted: string): string {
    const base = wanted.replace(/[^\w.-]/g, '_');
    let name = base;
    for (let count = 2; this.components.has(name); count++) name = `${base}${count}`;
    this.components.set(name, {});
    return name;
  }
}

function referenceTo(name: string): JsonSchema {
  return { $ref: COMPONENTS + name };
}

function orNull(schema: $ZodType, json: JsonSchema): JsonSchema {
  return standsAsNull(schema) && json.type !== 'null' ? { anyOf: [json, NULL] } : json;
}
