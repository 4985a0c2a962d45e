/*
 * What a store needs for `list` and `count`. Each entity has one entry in each of its indexes, which
 * its own write keeps in step. A store knows an index by a key and a value by a term. Both are short
 * digests in base64url, so that no store meets a user's text or a limit of length in them.
 *
 * An entry notes the version of the entity that it was made from. So a review can find what was
 * written without entries: before the index existed, or by a process that does not know it.
 */

/** The entries of one entity. */
export interface IndexEntries {
  /** The `version` option of the entities. A write drops the entries that a lower one has made. */
  readonly schemaVersion: number;
  /** The term in each index, by the index's key. An empty term leaves the entity out of that index. */
  readonly terms: Readonly<Record<string, string>>;
}

/** The entities of a name that have a state, or only those among them that have a term. */
export interface Selection {
  readonly name: string;
  readonly term: string | undefined;
}

export interface Found {
  readonly id: string;
  readonly data: string;
}

/** Entries that were made from a saved state. */
export interface Reindexed {
  readonly id: string;
  readonly version: string;
  readonly entries: IndexEntries;
}

export interface ReviewedPage {
  /** The entities with a state whose entry in some index is missing, or is of another version. */
  readonly ids: readonly string[];
  /** Whether the store has corrected something by itself, such as the entries of a deleted entity. */
  readonly hasMended: boolean;
  /** Where the next page begins, if there is one. */
  readonly next: string | undefined;
}

export interface EntityFinder {
  /**
   * Gives the first entities whose ids come after `after`, in order. It gives fewer than `limit` only
   * if there are no more, or if their data hold `MAX_LOAD_SIZE` bytes.
   */
  find(selection: Selection, after: string | undefined, limit: number): Promise<Found[]>;
  count(selection: Selection): Promise<number>;
  /** Looks at about `size` entities. The pages from no `cursor` to no `next` cover all of the name. */
  review(
    name: string,
    indexes: readonly string[],
    cursor: string | undefined,
    size: number,
  ): Promise<ReviewedPage>;
  /** Saves the entries of each entity that still has the given version, and leaves its others alone. */
  reindex(name: string, entities: readonly Reindexed[]): Promise<void>;
}

export const NOTHING_TO_REVIEW: ReviewedPage = { ids: [], hasMended: false, next: undefined };
