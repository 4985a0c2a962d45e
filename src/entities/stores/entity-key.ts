/** Names one entity. Both parts are well-formed Unicode of any length, with no control characters. */
export interface EntityKey {
  /** The name that was given to `spawnEntities`. */
  readonly name: string;
  /** The entity's id. */
  readonly id: string;
}

/** When an entity has something due. */
export interface Alarm {
  id: string;
  time: number;
}
