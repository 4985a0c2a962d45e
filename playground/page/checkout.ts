import { first, fromEvent, lastValueFrom, mergeMap, startWith, switchMap } from 'rxjs';
import { takeWhile, tap } from 'rxjs';
import { Cart, Item, type Progress } from '../desk/contract.js';
import { byId, inputById, setText } from './dom.js';
import type { Link } from './link.js';
import { unsaved } from './unsaved.js';

const LABELS = { customer: 'Customer', count: 'Count' };
const STEPS = ['reserving', 'charging', 'done'];

/** The form that places an order, and the steps of its checkout. */
export function showCheckout({ orderDesk, faults }: Link): void {
  const form = byId('checkout') as HTMLFormElement;
  const button = byId('check-out');
  const item = byId('item') as HTMLSelectElement;
  const say = (text: string): void => setText(byId('checkout-state'), text);
  const refuse = (text: string): void => setText(byId('checkout-problem'), text);

  fromEvent(item, 'change')
    .pipe(
      startWith(undefined),
      switchMap(() => orderDesk.stream('stock', Item.parse(item.value)).latest$),
    )
    .subscribe((left) => setText(byId('stock'), left === undefined ? '' : `${left} left`));

  /** Gives the cart, or says beside each control what is wrong with it. */
  function readCart(): Cart | undefined {
    const count = inputById('count').valueAsNumber;
    const { data, error } = Cart.safeParse({ ...Object.fromEntries(new FormData(form)), count });
    for (const name of ['customer', 'count'] as const)
      explain(name, error?.issues.find(({ path }) => path[0] === name)?.message);
    return data;
  }

  async function checkOut(cart: Cart, shouldKill: boolean): Promise<Progress> {
    // #region desk
    const id = await unsaved(orderDesk.request('checkOut', cart));
    // The stream goes stale while the server is down, and then goes on where the checkout is.
    const progress$ = orderDesk
      .stream('checkout', id)
      .pipe(takeWhile(({ step }) => step !== 'done' && step !== 'refused', true));
    // #endregion
    if (shouldKill) {
      progress$
        .pipe(
          first(({ step }) => step === 'charging', undefined),
          mergeMap((progress) => (progress ? faults.request('kill', {}) : [])),
        )
        .subscribe({
          next: () => say('The server was killed. The next one will finish the checkout.'),
          error: ({ message }) => refuse(`The kill failed: ${message}`),
        });
    }
    say('The checkout is saved.');
    return lastValueFrom(progress$.pipe(tap(({ step }) => showStep(step))));
  }

  form.addEventListener('input', readCart);
  form.addEventListener('submit', async (event) => {
    event.preventDefault();
    if (button.ariaDisabled) return refuse('The last checkout has not ended yet.');
    const cart = readCart();
    if (!cart) return form.querySelector<HTMLElement>('[aria-invalid]')?.focus();
    button.ariaDisabled = 'true';
    refuse('');
    showStep('new');
    say('Not saved yet.');
    try {
      const { step, left, orderId } = await checkOut(cart, inputById('kill-half-way').checked);
      refuse('');
      say(step === 'done' ? `Order ${orderId} is placed.` : 'No order was placed.');
      if (step === 'refused') explain('count', `The stock has only ${left}.`);
    } catch (error) {
      say('');
      refuse((error as Error).message);
    }
    button.ariaDisabled = null;
  });
}

function explain(name: keyof typeof LABELS, cause: string | undefined): void {
  setText(byId(`${name}-problem`), cause ? `${LABELS[name]}: ${cause}` : '');
  inputById(name).ariaInvalid = cause ? 'true' : null;
}

function showStep(step: Progress['step']): void {
  const reached = STEPS.indexOf(step);
  [...byId('steps').children].forEach((item, index) => {
    item.classList.toggle('done', index < reached || step === 'done');
    item.ariaCurrent = index === reached ? 'step' : null;
  });
}
