import { SILENT_BEATS } from '../../channel/protocol.js';
import { startTimer } from '../../core/env.js';
import { StreamedBody } from '../../http/streamed-body.js';
import type { HttpCall } from '../../transport/http/call.js';

/** Answers a call with server-sent events. Its sender must obey the pauses, since nothing else limits them. */
export function respondWithEvents(call: HttpCall, heartbeat: number): StreamedBody {
  const events = new StreamedBody('events', { heartbeat, maxBufferedBytes: Infinity }, () => {});
  if (call.beginEvents()) void copy(events.response.body as ReadableStream, call, heartbeat);
  return events;
}

async function copy(body: ReadableStream, call: HttpCall, heartbeat: number): Promise<void> {
  const { response } = call;
  const reader = body.getReader();
  response.flushHeaders();
  for (let chunk; !(chunk = await reader.read()).done && !response.destroyed;) {
    if (!response.write(chunk.value)) await drained(call, heartbeat * SILENT_BEATS);
  }
  response.end();
}

/** A caller that reads nothing for `timeout` is cut, as a silent socket is. */
function drained(call: HttpCall, timeout: number): Promise<void> {
  const { response } = call;
  return new Promise((resolve) => {
    const cancelTimer = startTimer(timeout, () => call.terminate());
    const goOn = (): void => {
      cancelTimer();
      response.off('drain', goOn).off('close', goOn);
      resolve();
    };
    response.on('drain', goOn).on('close', goOn);
  });
}
