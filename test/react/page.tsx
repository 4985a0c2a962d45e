import { StrictMode } from 'react';
import { flushSync } from 'react-dom';
import { createRoot, hydrateRoot, type Root } from 'react-dom/client';
import { commits, Dashboard, type Props } from './dashboard.js';

const container = document.querySelector('main')!;
let root: Root | undefined;

// Only at the root does StrictMode run the effects of a first mount twice.
const strict = (props: Props | null) => (
  <StrictMode>{props && <Dashboard {...props} />}</StrictMode>
);

const app = {
  commits,
  render(props: Props | null) {
    flushSync(() => (root ??= createRoot(container)).render(strict(props)));
    return container.textContent;
  },
  hydrate(props: Props) {
    root = hydrateRoot(container, strict(props));
  },
};

declare global {
  interface Window {
    hooksApp: typeof app;
  }
}
window.hooksApp = app;
