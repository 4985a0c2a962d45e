/*
 * Accounts, and transfers that move money between them by saved messages. A transfer that its timer
 * has expired gives the money back. A turn that was never saved may have seen anything, so a handler
 * notes a broken promise in its state, and the check is made when that state is committed.
 */
import * as z from 'zod';
import type { ActorSystem } from 'actorwire';
import type { Entities, EntityOptions } from 'actorwire/entities';
import type { Host } from '../engine/host.js';
import { library } from '../engine/library.js';

export const FIRST_BALANCE = 100;

const Fault = z.object({ check: z.string(), detail: z.string() }).optional();

const AccountState = z.object({
  balance: z.int(),
  /** The steps of transfers that it has taken. */
  steps: z.array(z.string()),
  /** How many numbered notes it has sent to each account, and has had from each. */
  sent: z.record(z.string(), z.int()),
  received: z.record(z.string(), z.int()),
  fault: Fault,
});
export type AccountState = z.infer<typeof AccountState>;

const Order = z.object({ from: z.string(), to: z.string(), amount: z.int() });
type Order = z.infer<typeof Order>;

const TransferState = z.object({
  step: z.enum(['new', 'debiting', 'expired', 'paid', 'declined', 'refunded']),
  order: Order.optional(),
  /** The time of the one timer that may run. */
  expiry: z.int().optional(),
  fault: Fault,
});
export type TransferState = z.infer<typeof TransferState>;

/** Ends each attempt of a saved message, and may throw. */
export type Attempt = (what: string, messageId: string | undefined) => Promise<void> | undefined;

export type BankOptions = Omit<EntityOptions<unknown>, 'state' | 'initial' | 'indexes' | 'migrate'>;

export function openBank(system: ActorSystem, host: Host, attempt: Attempt, options: BankOptions) {
  class Account extends library.Entity<Account, AccountState> {
    debit(id: string, amount: number) {
      const isCovered = this.state.balance >= amount;
      this.ctx.send(transfers.get(id), 'answer', isCovered);
      return this.#book(`debit ${id}`, isCovered ? -amount : 0);
    }
    credit(id: string, amount: number) {
      return this.#book(`credit ${id}`, amount);
    }
    writeTo(id: string, count: number): void {
      const before = this.state.sent[id] ?? 0;
      for (let number = before + 1; number <= before + count; number++)
        this.ctx.send(accounts.get(id), 'note', this.id, number);
      this.setState({ ...this.state, sent: { ...this.state.sent, [id]: before + count } });
    }
    note(from: string, number: number) {
      const { received } = this.state;
      if (number !== (received[from] ?? 0) + 1)
        this.#blame('messages keep their order', `got note ${number} of ${from}`);
      this.setState({ ...this.state, received: { ...received, [from]: number } });
      return attempt(`account/${this.id} note ${number} of ${from}`, this.ctx.messageId);
    }
    #book(step: string, amount: number) {
      const { balance, steps } = this.state;
      if (steps.includes(step)) this.#blame('each step happens once', `took ${step} again`);
      this.setState({ ...this.state, balance: balance + amount, steps: [...steps, step] });
      return attempt(`account/${this.id} ${step}`, this.ctx.messageId);
    }
    #blame(check: string, detail: string): void {
      this.setState({ ...this.state, fault: { check, detail } });
    }
  }

  class Transfer extends library.Entity<Transfer, TransferState> {
    begin(order: Order, expiry: number): void {
      this.setState({ step: 'debiting', order });
      this.ctx.send(accounts.get(order.from), 'debit', this.id, order.amount);
      this.postpone(expiry);
    }
    postpone(expiry: number): void {
      if (this.state.step !== 'debiting' || expiry === this.state.expiry) return;
      this.setState({ ...this.state, expiry });
      this.ctx.schedule('expiry', expiry, 'expire', expiry);
    }
    expire(expiry: number) {
      if (this.state.step !== 'debiting' || expiry !== this.state.expiry)
        this.#blame('a replaced timer never runs', `expired while it was ${this.state.step}`);
      if (host.date < expiry) this.#blame('a timer runs at its time', 'expired early');
      this.setState({ ...this.state, step: 'expired' });
      return attempt(`transfer/${this.id} expire`, undefined);
    }
    answer(isDebited: boolean) {
      const { step, order } = this.state;
      const isLate = step === 'expired';
      if (!isLate && step !== 'debiting') this.#blame('each step happens once', 'got two answers');
      if (!isLate && this.ctx.scheduled.get('expiry') !== this.state.expiry)
        this.#blame('nothing saved is lost', 'lacks its timer');
      this.ctx.unschedule('expiry');
      const { from, to, amount } = order!;
      if (isDebited) this.ctx.send(accounts.get(isLate ? from : to), 'credit', this.id, amount);
      this.setState({
        ...this.state,
        step: !isDebited ? 'declined' : isLate ? 'refunded' : 'paid',
      });
      return attempt(`transfer/${this.id} answer`, this.ctx.messageId);
    }
    #blame(check: string, detail: string): void {
      this.setState({ ...this.state, fault: { check, detail } });
    }
  }

  const accounts: Entities<Account> = library.spawnEntities(
    system,
    'account',
    () => new Account(),
    {
      ...options,
      state: AccountState,
      initial: () => ({ balance: FIRST_BALANCE, steps: [], sent: {}, received: {} }),
    },
  );
  const transfers: Entities<Transfer> = library.spawnEntities(
    system,
    'transfer',
    () => new Transfer(),
    {
      ...options,
      state: TransferState,
      initial: () => ({ step: 'new' as const }),
    },
  );
  return { system, accounts, transfers };
}

export type Bank = ReturnType<typeof openBank>;
