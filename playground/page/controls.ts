import { MAX_NOTE_LENGTH, type Settings, type Status } from '../plant/contract.js';
import { byId, h, setText } from './dom.js';

/** A machine's controls. Each follows the saved settings whenever the user is not ahead of them. */
export function createControls(
  { id, slider, switchLabel }: Status,
  adjust: (changes: Partial<Settings>) => Promise<void>,
) {
  const level = h('input', { id: `${id}-level`, type: 'range', max: String(slider.max) });
  const isOn = h('input', { id: `${id}-switch`, type: 'checkbox', role: 'switch' });
  const note = h('input', { id: `${id}-note`, type: 'text', maxLength: MAX_NOTE_LENGTH });
  const savedLevel = h('span', { className: 'value' });
  const savedIsOn = h('span', { className: 'value' });
  /** For each input, its last change, until that is answered. */
  const unanswered = new Map<HTMLInputElement, Partial<Settings>>();
  let saved: Settings | undefined;
  let isTyping = false;

  function draw(): void {
    for (const input of [level, isOn, note]) {
      input.classList.toggle('pending', unanswered.has(input));
    }
    if (!saved) return;
    setText(savedLevel, `${saved.level} ${slider.unit}`);
    setText(savedIsOn, saved.isOn ? 'on' : 'off');
    if (!unanswered.has(level)) level.valueAsNumber = saved.level;
    if (!unanswered.has(isOn)) isOn.checked = saved.isOn;
    if (!unanswered.has(note) && !isTyping) note.value = saved.note;
  }

  async function submit(input: HTMLInputElement, changes: Partial<Settings>): Promise<void> {
    unanswered.set(input, changes);
    setText(byId('plant-error'), '');
    draw();
    await adjust(changes).catch((error: Error) => setText(byId('plant-error'), error.message));
    if (unanswered.get(input) === changes) unanswered.delete(input);
    draw();
  }

  level.addEventListener('input', () => submit(level, { level: level.valueAsNumber }));
  isOn.addEventListener('change', () => submit(isOn, { isOn: isOn.checked }));
  note.autocomplete = 'off';
  note.addEventListener('input', () => (isTyping = true));
  note.addEventListener('change', () => {
    isTyping = false;
    void submit(note, { note: note.value });
  });
  note.addEventListener('blur', () => {
    isTyping = false;
    draw();
  });

  return {
    elements: [
      field(slider.label, level, savedLevel),
      field(switchLabel, isOn, savedIsOn),
      field('Note', note),
    ],
    show(settings: Settings): void {
      saved = settings;
      draw();
    },
  };
}

function field(label: string, input: HTMLInputElement, ...rest: Node[]): HTMLElement {
  return h('div', { className: 'field' }, h('label', { htmlFor: input.id }, label), input, ...rest);
}
