/*
 * Reads from the meta where the states in Redis come from. Processes of earlier releases keep no
 * lineage, only the furthest position of each hash and the last skip, so those are folded in here.
 */
import type { Meta, MetaChange, StoredStates } from '../driver.js';
import { toCount } from './decoder.js';
import { isLater, Lineage, type Position } from './lineage.js';

/** The first release puts back only `states`, so each hash has a provenance of its own. */
export type StateHash = keyof StoredStates;
export const STATE_HASHES: readonly StateHash[] = ['states', 'streamStates'];

/** Where the keys of a hash come from that have not changed since tracking began. */
export interface Provenance {
  readonly lineage: Lineage;
  /** Whoever knows of these positions knows of the whole lineage. */
  readonly tips: readonly Position[];
  /** The position that earlier releases compare their own with. */
  readonly furthest: Position;
}

export function provenanceOf(meta: Meta, hash: StateHash): Provenance {
  const furthest = positionOf(meta[`${hash}Epoch`], meta[`${hash}Head`]);
  const tips = (meta[`${hash}Tips`] ?? '').split(',').map((tip) => {
    const [epoch, seq] = tip.split(' ');
    return positionOf(epoch, seq);
  });
  if (tips.every((tip) => isLater(furthest, tip))) tips.push(furthest);
  const lineage = [...tips, furthest, positionOf(meta.skipEpoch, meta.skipAfter)].reduce(
    (known, position) => known.through(position),
    Lineage.parse(meta[`${hash}Lineage`]).skippingTo(positionOf(meta.skipEpoch, meta.skipTo)),
  );
  return { lineage, tips: tips.filter(({ seq }) => seq > 0), furthest };
}

/** The fields of the meta that `provenanceOf` reads back. */
export function provenanceFields(hash: StateHash, provenance: Provenance): MetaChange['set'] {
  const { lineage, tips, furthest } = provenance;
  return {
    [`${hash}Lineage`]: lineage.toString(),
    [`${hash}Tips`]: tips.map(({ epoch, seq }) => `${epoch} ${seq}`).join(),
    [`${hash}Epoch`]: furthest.epoch,
    [`${hash}Head`]: String(furthest.seq),
  };
}

/** All positions that a hash knows of. Those that `streamStates` knows of, `states` does too. */
export function lineageOf(meta: Meta, hash: StateHash = 'streamStates'): Lineage {
  return provenanceOf(meta, hash)
    .lineage.through(positionOf(meta.skipEpoch, meta.skipEnd))
    .through(positionOf(meta.epoch, meta.head));
}

/** A decision that was made from `meta` holds while these fields do. Publishing changes none of them. */
export function expectationOf(meta: Meta): MetaChange['expect'] {
  const ofHashes = STATE_HASHES.flatMap((hash) => [`${hash}Epoch`, `${hash}Head`, `${hash}Tips`]);
  const names = ['epoch', 'run', 'streamsEpoch', ...ofHashes];
  return Object.fromEntries(names.map((name) => [name, meta[name] ?? '']));
}

export function positionOf(epoch: string | undefined, seq: string | undefined): Position {
  return { epoch: epoch ?? '', seq: toCount(seq) || 0 };
}
