import { distinctUntilChanged, fromEvent, map, startWith, Subscription, switchMap } from 'rxjs';
import type { Overview } from '../contract.js';
import { byId, h, setChildren, setText } from './dom.js';
import { entities, parked, showParkedCount } from './entity-views.js';
import { showHeader } from './header.js';
import { actors, errors, peers, requests, streams } from './node-views.js';
import { client, type View } from './view.js';

const VIEWS: Record<string, View> = { streams, requests, peers, errors, entities, parked, actors };

const OFFLINE: Record<string, string> = {
  reconnecting:
    'The node does not answer, so what is shown is out of date. If it has restarted, open its new URL.',
  closed: 'The node has refused this page, so what is shown is out of date. Reload to ask again.',
};

const overview = client.stream('overview');
let shown = new Subscription();

showHeader(client.state$);
client.state$.subscribe((state) => setText(byId('offline'), OFFLINE[state] ?? ''));
overview.subscribe(showOverview);
overview
  .pipe(
    map(({ sections }) => sections),
    distinctUntilChanged((a, b) => a.join() === b.join()),
    switchMap((sections) =>
      fromEvent(window, 'hashchange').pipe(
        map(() => sections),
        startWith(sections),
      ),
    ),
  )
  .subscribe(showSection);
// The node would otherwise keep measuring for a while, in case this page came back.
addEventListener('pagehide', ({ persisted }) => persisted || void client.close());

function showOverview({ node, figures }: Overview): void {
  setText(byId('node'), node);
  setChildren(
    byId('figures'),
    figures.map(({ label, value, isBad }) =>
      h('div', { className: isBad ? 'bad' : '' }, h('dt', {}, label), h('dd', {}, value)),
    ),
  );
}

/** Shows the section that the address names, as `#section?params`. Only that one is watched. */
function showSection(sections: readonly string[]): void {
  const [wanted = '', query] = location.hash.slice(1).split('?');
  const current = sections.includes(wanted) ? wanted : (sections[0] ?? '');
  const nav = document.querySelector('nav') as HTMLElement;
  if (nav.children.length === 0) {
    nav.append(...sections.map((name) => h('a', { href: `#${name}` }, titleOf(name))));
    if (sections.includes('parked')) showParkedCount();
  }
  for (const link of nav.querySelectorAll('a')) {
    link.ariaCurrent = link.hash === `#${current}` ? 'page' : null;
  }

  const view = byId('view');
  const hadFocus = view.contains(document.activeElement);
  const wasSearching = document.activeElement?.closest('form');
  const title = h('h2', { id: 'title', tabIndex: -1 }, titleOf(current));
  shown.unsubscribe();
  shown = new Subscription();
  const parts = VIEWS[current]?.(shown, new URLSearchParams(query));
  view.replaceChildren(title, ...(parts ?? []));
  document.title = `${titleOf(current)} · actorwire inspector`;
  if (hadFocus) ((wasSearching && view.querySelector('input')) || title).focus();
  scrollTo(0, 0);
}

function titleOf(section: string): string {
  return section.replace(/^./, (first) => first.toUpperCase());
}
