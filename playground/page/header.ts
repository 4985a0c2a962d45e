import { byId, setText } from './dom.js';
import type { Link } from './link.js';

/** The state of the connection, and the switch between light and dark. */
export function showHeader({ client }: Link): void {
  const badge = byId('connection');
  client.state$.subscribe((state) => {
    badge.dataset.state = state;
    setText(badge, state);
  });

  const button = byId('theme');
  const system = matchMedia('(prefers-color-scheme: dark)');
  const setDark = (isDark: boolean): void => {
    document.documentElement.style.colorScheme = isDark ? 'dark' : 'light';
    button.ariaPressed = String(isDark);
  };
  setDark(system.matches);
  system.addEventListener('change', () => setDark(system.matches));
  button.addEventListener('click', () => setDark(button.ariaPressed !== 'true'));
}
