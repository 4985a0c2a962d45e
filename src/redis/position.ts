/** A place in a channel's order. */
export interface Position {
  readonly epoch: string;
  readonly seq: number;
}

export const NOWHERE: Position = { epoch: '', seq: 0 };

/** Whether a reader at `position` has read `target`, or never will. An epoch begins with its time. */
export function hasPassed(position: Position, target: Position): boolean {
  if (position.epoch === target.epoch) return position.seq >= target.seq;
  return !(parseInt(position.epoch) < parseInt(target.epoch));
}
