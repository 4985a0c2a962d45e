import { ActorwireError } from 'actorwire';
import { Settings, type Status } from '../plant/contract.js';
import { h, setText } from './dom.js';

/** Saves a change. It resolves once the settings that the page has received include the change. */
export type Adjust = (changes: Partial<Settings>) => PromiseLike<unknown>;

/** A machine's controls. They are disabled until `show` has given them the saved settings. */
export function createControls({ id, slider, switchLabel }: Status, adjust: Adjust) {
  const level = h('input', { id: `${id}-level`, type: 'range', max: String(slider.max) });
  const isOn = h('input', { id: `${id}-switch`, type: 'checkbox', role: 'switch' });
  const note = h('input', { id: `${id}-note`, type: 'text', autocomplete: 'off' });
  const savedLevel = h('span', { className: 'value' });
  const savedIsOn = h('span', { className: 'value' });

  const fields = [
    createField(adjust, {
      label: slider.label,
      input: level,
      readout: savedLevel,
      read: () => ({ level: level.valueAsNumber }),
      write: (saved) => (level.valueAsNumber = saved.level),
    }),
    createField(adjust, {
      label: switchLabel,
      input: isOn,
      readout: savedIsOn,
      read: () => ({ isOn: isOn.checked }),
      write: (saved) => (isOn.checked = saved.isOn),
    }),
    createField(adjust, {
      label: 'Note',
      input: note,
      read: () => ({ note: note.value }),
      write: (saved) => (note.value = saved.note),
    }),
  ];

  return {
    elements: fields.map(({ element }) => element),
    show(saved: Settings): void {
      setText(savedLevel, `${saved.level} ${slider.unit}`);
      setText(savedIsOn, saved.isOn ? 'on' : 'off');
      for (const field of fields) field.show(saved);
    },
  };
}

interface FieldOptions {
  readonly label: string;
  readonly input: HTMLInputElement;
  readonly readout?: HTMLElement;
  readonly read: () => Partial<Settings>;
  readonly write: (saved: Settings) => void;
}

/** One input, which follows the saved settings unless it holds a change that is not saved yet. */
function createField(adjust: Adjust, { label, input, readout, read, write }: FieldOptions) {
  const isText = input.type === 'text';
  const hint = h('small', { id: `${input.id}-hint` });
  const problem = h('p', { id: `${input.id}-problem`, className: 'problem', role: 'alert' });
  const caption = h('div', {}, h('label', { htmlFor: input.id }, label), hint);
  input.setAttribute('aria-describedby', `${hint.id} ${problem.id}`);
  input.disabled = true;

  let saved: Settings | undefined;
  /** The user's latest change, until it is saved or given up. */
  let edit: { readonly changes: Partial<Settings>; isSent: boolean } | undefined;

  function draw(): void {
    setText(hint, edit ? 'Not saved yet' : '');
    if (saved && !edit) write(saved);
  }

  function explain(cause: string | undefined): void {
    setText(problem, cause ? `${label}: ${cause}` : '');
    input.ariaInvalid = cause && edit ? 'true' : null;
  }

  async function save(): Promise<void> {
    const sent = edit;
    if (!sent || sent.isSent) return;
    sent.isSent = true;
    const cause = await adjust(sent.changes).then(() => undefined, causeOf);
    if (edit !== sent) return;
    // Refused text stays, to be corrected or sent again. Other inputs go back to the saved value.
    if (cause && isText) sent.isSent = false;
    else edit = undefined;
    explain(cause);
    draw();
  }

  input.addEventListener('input', () => {
    edit = { changes: read(), isSent: false };
    // The contract's own schema finds a mistake while the user is still typing.
    explain(Settings.partial().safeParse(edit.changes).error?.issues[0]?.message);
    draw();
    if (!isText) void save();
  });
  input.addEventListener('blur', save);
  input.addEventListener('keydown', ({ key, isComposing }) => {
    if (isComposing) return;
    if (key === 'Enter') void save();
    if (key === 'Escape' && !edit?.isSent) {
      edit = undefined;
      explain(undefined);
      draw();
    }
  });
  // A change that waits for the link lives only in this tab, so the browser asks before leaving.
  addEventListener('beforeunload', (event) => edit && event.preventDefault());

  return {
    element: h('div', { className: 'field' }, caption, input, readout ?? '', problem),
    show(settings: Settings): void {
      saved = settings;
      input.disabled = false;
      draw();
    },
  };
}

/** The message of an `INVALID` error is meant for programmers, and those of its issues for users. */
function causeOf(error: Error): string {
  return (error instanceof ActorwireError && error.issues?.[0]?.message) || error.message;
}
