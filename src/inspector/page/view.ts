import type { Subscription } from 'rxjs';
import { connect } from '../../client/index.js';
import { inspection } from '../contract.js';
import { h } from './dom.js';

/** Builds what a section shows below its title. `scope` ends when the section is left. */
export type View = (scope: Subscription, params: URLSearchParams) => Node[];

const address = new URL('live', location.href.replace(/^http/, 'ws'));
export const client = connect(address, inspection, { backoff: { max: 2000 } });

export function hashOf(section: string, params: Record<string, string>): string {
  return `#${section}?${new URLSearchParams(params)}`;
}

export function link(section: string, params: Record<string, string>, text: string): HTMLElement {
  return h('a', { href: hashOf(section, params) }, text);
}

export function note(text: string): HTMLElement {
  return h('p', { className: 'note' }, text);
}

export function bad(text: string | undefined): Node | string {
  return text ? h('span', { className: 'bad' }, text) : '';
}

/** A word with a coloured dot. */
export function state(word: string, tone: 'green' | 'orange' | 'red' | 'grey'): HTMLElement {
  return h('span', { className: `state ${tone}` }, word);
}

export function figure(value: number): string {
  return value.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 });
}
