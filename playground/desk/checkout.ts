import type { ActorSystem } from 'actorwire';
import { Entity, spawnEntities, type EntityStore } from 'actorwire/entities';
import * as z from 'zod';
import { Progress, type Cart } from './contract.js';
import type { Orders } from './orders.js';

const FULL_STOCK = 20;
const RESTOCK_DELAY = 30_000;
/** The simulated payment takes this long, so that there is time to kill the server. */
const PAYMENT_DELAY = 3000;

export function spawnCheckouts(system: ActorSystem, store: EntityStore, orders: Orders) {
  // #region desk
  // Each message and timer is saved with its sender's state, so a kill loses none and repeats none.
  class Checkout extends Entity<Checkout, Progress> {
    begin(cart: Cart): void {
      if (this.state.step !== 'new') return;
      this.setState({ step: 'reserving', cart });
      this.ctx.send(stocks.get(cart.item), 'reserve', this.id, cart);
    }

    refused(left: number): void {
      this.setState({ ...this.state, step: 'refused', left });
    }

    reserved(cart: Cart): void {
      this.setState({ step: 'charging', cart });
      this.ctx.schedule('payment', Date.now() + PAYMENT_DELAY, 'paid', cart);
    }

    paid(cart: Cart): void {
      // The table is outside the entity's commit, so this write must be safe to repeat.
      this.setState({ step: 'done', cart, orderId: orders.add(this.id, cart) });
    }
  }

  class Stock extends Entity<Stock, number> {
    reserve(checkoutId: string, cart: Cart): void {
      const checkout = checkouts.get(checkoutId);
      if (cart.count > this.state) return this.ctx.send(checkout, 'refused', this.state);
      this.setState(this.state - cart.count);
      this.ctx.send(checkout, 'reserved', cart);
      this.ctx.schedule('delivery', Date.now() + RESTOCK_DELAY, 'restock');
    }

    restock(): void {
      this.setState(FULL_STOCK);
    }
  }
  // #endregion

  const checkouts = spawnEntities(system, 'checkout', () => new Checkout(), {
    state: Progress,
    initial: () => ({ step: 'new' }),
    indexes: { step: ({ step }) => step },
    store,
  });
  const stocks = spawnEntities(system, 'stock', () => new Stock(), {
    state: z.int(),
    initial: () => FULL_STOCK,
    store,
  });
  return { checkouts, stocks };
}
