import type { Observable } from 'rxjs';
import { byId, setText } from './dom.js';

const THEME_KEY = 'actorwire-theme';

/** The state of the connection, and the switch between light and dark. */
export function showHeader(state$: Observable<string>): void {
  const badge = byId('connection');
  state$.subscribe((state) => {
    badge.dataset.state = state;
    setText(badge, state);
  });
  showTheme(byId('theme'));
}

/** The theme is the system's until the user chooses one. */
function showTheme(button: HTMLElement): void {
  const system = matchMedia('(prefers-color-scheme: dark)');
  let choice = withStorage((storage) => storage.getItem(THEME_KEY));
  const isDark = (): boolean => (choice ? choice === 'dark' : system.matches);

  function draw(): void {
    document.documentElement.style.colorScheme = isDark() ? 'dark' : 'light';
    button.ariaPressed = String(isDark());
  }

  draw();
  system.addEventListener('change', draw);
  button.addEventListener('click', () => {
    const theme = (choice = isDark() ? 'light' : 'dark');
    withStorage((storage) => storage.setItem(THEME_KEY, theme));
    draw();
  });
}

/** A browser that blocks site data throws at any use of it. A choice then lasts until a reload. */
function withStorage<T>(use: (storage: Storage) => T): T | undefined {
  try {
    return use(localStorage);
  } catch {
    return undefined;
  }
}
