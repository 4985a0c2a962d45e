/** A `fetch` for the fallback, whose client gets each event only once `onEvent` delivers it. */
export function passingEvents(onEvent: (event: string, deliver: () => void) => void) {
  return async (url: string, init: RequestInit) => {
    const response = await fetch(url, init);
    if (!url.includes('/fallback/open') || !response.ok) return response;
    const start = async (output: ReadableStreamDefaultController) => {
      let rest = '';
      let isOpen = true;
      try {
        for await (const text of response.body!.pipeThrough(new TextDecoderStream())) {
          const events = (rest + text).split('\n\n');
          rest = events.pop()!;
          for (const event of events.map((lines) => `${lines}\n\n`)) {
            onEvent(event, () => isOpen && output.enqueue(Buffer.from(event)));
          }
        }
      } catch {
        // A cut ends the response, as its end does.
      }
      isOpen = false;
      output.close();
    };
    return new Response(new ReadableStream({ start: (output) => void start(output) }), response);
  };
}
