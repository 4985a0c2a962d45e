import { h } from './dom.js';
import type { Choice } from './lab-layers.js';

/** A list in which to switch and reorder `choices`. */
export function showStack(list: HTMLElement, choices: Choice[], changed: () => void): void {
  for (const choice of choices) {
    const box = h('input', { type: 'checkbox', checked: choice.isOn });
    box.addEventListener('change', () => {
      choice.isOn = box.checked;
      changed();
    });
    const label = h('label', {}, box, h('code', {}, choice.name), h('small', {}, choice.effect));
    const row = h('li', {}, label);

    for (const [step, arrow, way] of [
      [-1, '↑', 'outwards'],
      [1, '↓', 'inwards'],
    ] as const) {
      const button = h('button', { ariaLabel: `Move ${choice.name} ${way}` }, arrow);
      button.addEventListener('click', () => {
        const from = choices.indexOf(choice);
        const neighbour = list.children[from + step];
        if (!neighbour) return;
        choices.splice(from + step, 0, ...choices.splice(from, 1));
        // It is the neighbour that moves, so that this button keeps the focus.
        if (step < 0) row.after(neighbour);
        else row.before(neighbour);
        markEnds(list);
        changed();
      });
      row.append(button);
    }
    list.append(row);
  }
  markEnds(list);
}

/** The first layer cannot move outwards, and the last cannot move inwards. */
function markEnds(list: HTMLElement): void {
  list.querySelectorAll('button').forEach((button, index, all) => {
    button.ariaDisabled = index === 0 || index === all.length - 1 ? 'true' : null;
  });
}
