// What the order desk's server and its page agree on. Both import this file.
import { defineChannel, defineStream } from 'actorwire';
import * as z from 'zod';

export const PAGE_SIZE = 8;
const MAX_NAME_LENGTH = 30;

/** The page shows the messages of these schemas beside its controls. */
const Name = z.string().trim().max(MAX_NAME_LENGTH, `The limit is ${MAX_NAME_LENGTH} characters.`);

export const Item = z.enum(['Gasket', 'Valve', 'Gauge']);
export const PRICES: Record<Item, number> = { Gasket: 4, Valve: 35, Gauge: 60 };

export const Cart = z.object({
  customer: Name.min(1, 'A name is needed.'),
  item: Item,
  count: z.int('Give a whole number.').min(1, 'The least is 1.').max(99, 'The limit is 99.'),
});

const Status = z.enum(['open', 'shipped']);
const Order = z.object({
  id: z.int(),
  customer: z.string(),
  item: z.string(),
  count: z.int(),
  total: z.number(),
  status: Status,
});

export const Page = z.object({
  search: Name,
  status: z.enum(['all', ...Status.options]),
  sort: z.enum(['newest', 'oldest', 'largest']),
  offset: z.int().min(0),
});

export const Progress = z.object({
  step: z.enum(['new', 'reserving', 'charging', 'done', 'refused']),
  cart: Cart.optional(),
  /** What was left, if the stock was too small. */
  left: z.int().optional(),
  orderId: z.int().optional(),
});

// #region desk
export const desk = defineChannel({
  streams: {
    orders: defineStream({ params: Page, list: Order, key: (order) => order.id }),
    counts: defineStream({
      params: Name,
      state: z.object({ all: z.int(), open: z.int(), shipped: z.int() }),
    }),
    stock: defineStream({ params: Item, state: z.int() }),
    checkout: defineStream({ params: z.string().max(100), state: Progress }),
  },
  requests: {
    ship: { input: z.int(), output: z.void() },
    checkOut: { input: Cart, output: z.string(), idempotent: true },
  },
});
// #endregion

export type Item = z.output<typeof Item>;
export type Cart = z.output<typeof Cart>;
export type Order = z.output<typeof Order>;
export type Page = z.output<typeof Page>;
export type Progress = z.output<typeof Progress>;
