import { transform } from 'esbuild';

// Members that only the client's own modules use. Bundlers cannot know that, so they keep such names,
// which is what stands between the client and its size limit. None may be public or on the wire.
const INTERNAL = `
  acknowledge batchLength beginSnapshot confirmed contract converts disconnect endSnapshot established
  failRequests forgetSnapshots greeted holdsCommands isRequest keyOf madeProgress mirror mirrorOf nextId
  offlineSince outbox reportGap requestIds sayGoodbye socketLost socketOpened spoke stage transforms
  transmit wasSent connection wanted decide settle received refused opened protocols accept drop
  refuse lost beat observers usualDelay frames socket period post main sink text remove
`
  .trim()
  .split(/\s+/);

const LETTERS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_$';
const mangleCache = Object.fromEntries(INTERNAL.map((name, index) => [name, LETTERS[index]]));
const mangleProps = new RegExp(`^(${INTERNAL.join('|')})$`);

/** Shortens those names in the client of the browser build. Its source maps still show them. */
export function shortNames() {
  return {
    name: 'short-names',
    async renderChunk(code, { fileName }) {
      if (!/^(client|channel)\//.test(fileName)) return null;
      const output = await transform(code, { mangleProps, mangleCache, sourcemap: true });
      return { code: output.code, map: output.map };
    },
  };
}
