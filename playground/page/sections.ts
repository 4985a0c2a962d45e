import { byId } from './dom.js';

/** Marks the link of the section that is being read. */
export function showSections(): void {
  const links = [...document.querySelectorAll<HTMLAnchorElement>('nav a')];

  function mark(): void {
    const boxOf = ({ hash }: HTMLAnchorElement) => byId(hash.slice(1)).getBoundingClientRect();
    const line = innerHeight / 3;
    const inView = links.filter((link) => boxOf(link).bottom > line);
    // The last sections cannot scroll to the top, so a chosen one counts once it is well in view.
    const chosen = inView.find(
      (link) => link.hash === location.hash && boxOf(link).top < innerHeight * 0.75,
    );
    const current = chosen ?? inView[0];
    for (const link of links) link.ariaCurrent = link === current ? 'location' : null;
  }

  mark();
  for (const type of ['scroll', 'resize', 'hashchange']) addEventListener(type, mark);
}
