// The constants of actorwire.v1. docs/protocol.md is the specification.
import { checkOption } from '../core/options.js';

export const SUBPROTOCOL = 'actorwire.v1';

export const CLOSE_NORMAL = 1000;
export const CLOSE_GOING_AWAY = 1001;
export const CLOSE_ABNORMAL = 1006;
export const CLOSE_TOO_LARGE = 1009;
export const CLOSE_TRY_LATER = 1013;
export const CLOSE_LINK_LOST = 4100;
export const CLOSE_PROTOCOL = 4400;
export const CLOSE_DENIED = 4401;
export const CLOSE_DISMISSED = 4410;
export const CLOSE_EXPIRED = 4440;

/** Either end gives a link up after this many heartbeat periods with nothing heard. */
export const SILENT_BEATS = 3;
/** How many `send` frames a client may have out that the server has not acknowledged. */
export const SEND_WINDOW = 256;
/** How many frames a client may put in one WebSocket message. */
export const MAX_BATCH_FRAMES = 2048;
export const MAX_TOPIC_LENGTH = 256;

export function isTopic(name: unknown): name is string {
  return typeof name === 'string' && name.length > 0 && name.length <= MAX_TOPIC_LENGTH;
}

export function checkTopic(name: string): void {
  checkOption('A topic', name, isTopic(name), `1 to ${MAX_TOPIC_LENGTH} characters`);
}
