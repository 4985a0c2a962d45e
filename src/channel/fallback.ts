// The constants of the fallback over HTTP. docs/protocol.md is the specification.

/** A client puts at most this many UTF-16 code units of messages into one POST. */
export const MAX_POST_LENGTH = 65_536;
/** That many take at most three bytes each, so they always fit into this with the first line. */
export const MAX_POST_BYTES = 4 * MAX_POST_LENGTH;

// The statuses of a POST.
export const POST_TAKEN = 204;
export const POST_MALFORMED = 400;
/** The link has ended. Its response may still bring the reason. */
export const POST_GONE = 410;
/** The link is on another node, and this one has no backplane. */
export const POST_MISDIRECTED = 421;
/** The client is being slowed, and must send the same POST again. */
export const POST_PAUSED = 429;
/** The POST could not be forwarded, or its answer has not come back. */
export const POST_UNDELIVERED = 503;
