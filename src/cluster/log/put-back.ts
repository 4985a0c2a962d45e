/*
 * After Redis has lost data, each node offers the states that it had. Their lineages decide:
 *
 *   Redis knows of the node's position     Nothing is done.
 *   The node knows of all that Redis does  Its states replace those in Redis, retirements included.
 *   Each knows something the other lacks   The states are merged, and the node says so.
 *
 * In every case, a key that was published or retired since the last loss is left alone.
 */
import type { Entry, Publication } from '../../server/feed/entry.js';
import type { LogStore, Meta } from '../driver.js';
import { retirementOf, stateFieldOf, toBatches } from './batch.js';
import { toMap } from './decoder.js';
import { isLater, MAX_SPANS, type Lineage, type Position } from './lineage.js';
import { expectationOf, lineageOf, positionOf, STATE_HASHES } from './provenance.js';
import { provenanceFields, provenanceOf, type Provenance, type StateHash } from './provenance.js';

/** What a node had when it found that its epoch was over. */
export interface Offer {
  readonly position: Position;
  readonly lineage: Lineage;
  states(): Iterable<Entry>;
}

/**
 * `late`: Redis no longer knows which keys have changed. `full`: some states were over `maxKeys`.
 * `merged`: it could not be told which of two values is the newer, or whether a key was retired.
 */
export type Shortfall = 'late' | 'full' | 'merged';

interface Plan {
  readonly retirements: Publication[];
  readonly updates: Publication[];
  /** Whether the node and Redis differ in a key of which neither is known to have the last word. */
  readonly hasDoubt: boolean;
  readonly provenance: Provenance;
}

/** Gives false if `epoch` is over too. It notes a shortfall at once, since a later step may fail. */
export async function putBack(
  store: LogStore,
  epoch: string,
  offer: Offer,
  note: (shortfall: Shortfall) => void,
): Promise<boolean> {
  for (;;) {
    const { meta, tracking } = await store.inspect();
    if (meta.epoch !== epoch) return false;
    const outdated = STATE_HASHES.filter((hash) => !knowsOf(meta, hash, offer.position));
    if (outdated.length === 0) return true;

    const stored = await store.loadStates();
    const plans = outdated.map((hash) => plan(meta, hash, toMap(stored[hash]), offer));
    const hasDoubt = plans.some((one) => one.hasDoubt);
    // Retirements come first, to make room under `maxKeys`.
    const changes = [
      ...plans.flatMap(({ retirements }) => retirements),
      ...plans.flatMap(({ updates }) => updates),
    ];
    if (tracking === 'off') {
      if (hasDoubt || changes.length > 0) note('late');
      return true;
    }
    if (hasDoubt) note('merged');
    const fields = outdated.map((hash, i) => provenanceFields(hash, (plans[i] as Plan).provenance));
    const change = { expect: expectationOf(meta), set: Object.assign({}, ...fields) };
    const refused = await store.putBack(change, toBatches(changes));
    // If another node has put its states back meanwhile, the decision is made again.
    if (refused === undefined) continue;
    if (refused > 0) note('full');
    return true;
  }
}

function knowsOf(meta: Meta, hash: StateHash, position: Position): boolean {
  // The numbers after the last skip were given by this run of Redis, which has lost none of them.
  const skip = positionOf(meta.skipEpoch, meta.skipTo);
  if (position.epoch === skip.epoch && position.seq >= skip.seq) return true;
  return lineageOf(meta, hash).has(position);
}

/** @param stored - The fields of `hash` with their values. It is used up. */
function plan(meta: Meta, hash: StateHash, stored: Map<string, string>, offer: Offer): Plan {
  const { position } = offer;
  const { lineage, tips, furthest } = provenanceOf(meta, hash);
  const unknownTips = tips.filter((tip) => !offer.lineage.has(tip));
  const isMerge = unknownTips.length > 0;
  const winsConflicts = unknownTips.every((tip) => isLater(position, tip));
  const updates = [];
  let hasDoubt = false;
  for (const state of offer.states()) {
    if ((state.stream === undefined) !== (hash === 'states')) continue;
    const field = stateFieldOf(state);
    const value = stored.get(field);
    stored.delete(field);
    if ((value?.slice(value.indexOf('\t') + 1) ?? '') === (state.json ?? state.unreadable))
      continue;
    // Redis once had this very value, so what it holds in its place is newer.
    if (isMerge && lineage.has({ epoch: position.epoch, seq: state.seq })) continue;
    hasDoubt ||= isMerge;
    if (value === undefined || winsConflicts) updates.push(state);
  }
  const missing = [...stored.keys()].flatMap((field) => retirementOf(hash, field) ?? []);
  return {
    retirements: isMerge ? [] : missing,
    updates,
    hasDoubt: hasDoubt || (isMerge && missing.length > 0),
    provenance: {
      lineage: lineage.union(offer.lineage),
      tips: [...unknownTips, position].slice(-MAX_SPANS),
      furthest: isLater(position, furthest) ? position : furthest,
    },
  };
}
