import { MAX_TEXT_LENGTH, type Entry } from '../contract.js';
import { h, setText } from './dom.js';

type Value = Entry['value'];
type Send = (value: Value) => Promise<void>;

/** How long a control keeps the user's value after the server took it, if no status confirms it. */
const ECHO_TIMEOUT = 2000;

export interface EntryView {
  readonly element: HTMLElement;
  show(value: Value, time: number): void;
}

/** A control that sends commands, and follows the server whenever the user is not ahead of it. */
export function createControl(
  label: string,
  entry: Exclude<Entry, { kind: 'reading' }>,
  send: Send,
): EntryView {
  const input = h('input', { id: `entry-${entry.id}` });
  const confirmed = h('span', { className: 'value' });
  const caption = h('label', { htmlFor: input.id }, label);
  const element = h('div', { className: 'field' }, caption, input);
  let pending: { readonly value: Value } | undefined;
  let isTyping = false;

  function submit(value: Value): void {
    const mine = (pending = { value });
    const giveUp = (): void => void (pending === mine && (pending = undefined));
    isTyping = false;
    send(value).then(() => setTimeout(giveUp, ECHO_TIMEOUT), giveUp);
  }

  if (entry.kind === 'number') {
    Object.assign(input, { type: 'range', max: entry.max });
    input.addEventListener('input', () => submit(input.valueAsNumber));
    element.append(confirmed);
  } else if (entry.kind === 'switch') {
    Object.assign(input, { type: 'checkbox', role: 'switch' });
    input.addEventListener('change', () => submit(input.checked));
    element.append(confirmed);
  } else {
    Object.assign(input, { type: 'text', maxLength: MAX_TEXT_LENGTH, autocomplete: 'off' });
    input.addEventListener('input', () => (isTyping = true));
    input.addEventListener('change', () => submit(input.value));
    input.addEventListener('blur', () => (isTyping = false));
  }

  return {
    element,
    show(value) {
      if (pending?.value === value) pending = undefined;
      element.classList.toggle('pending', !!pending);
      if (entry.kind === 'number') setText(confirmed, `${value} ${entry.unit}`);
      if (entry.kind === 'switch') setText(confirmed, value ? 'on' : 'off');
      if (pending || isTyping) return;
      if (typeof value === 'boolean') input.checked = value;
      else if (input.value !== String(value)) input.value = String(value);
    },
  };
}
