import { readFileSync } from 'node:fs';

/** The code blocks of a page of the manual. A block's first line may name its file. */
export function samplesOf(page: string) {
  const blocks = readFileSync(page, 'utf8').matchAll(/^```(\w+)\n([^]*?)^```/gm);
  return [...blocks].map(([, language = '', code = '']) => {
    const file = /^\/\/ ([\w-]+\.tsx?)\n/.exec(code)?.[1];
    return { language, code, file };
  });
}
