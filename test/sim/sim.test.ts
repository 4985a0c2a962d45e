import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';

/** Runs the simulator in a process of its own, where it alone hears of uncaught errors. */
function sim(...args: string[]): Promise<{ code: unknown; lines: string[] }> {
  const cli = fileURLToPath(new URL('cli.ts', import.meta.url));
  return new Promise((resolve) => {
    const all = ['--import', 'tsx', cli, ...args];
    execFile(process.execPath, all, { maxBuffer: 2 ** 28 }, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, lines: (stderr + stdout).trimEnd().split('\n') }),
    );
  });
}

test('the fixed seeds keep every promise', { timeout: 300_000 }, async () => {
  const { code, lines } = await sim('--seed', '1', '--count', '30');
  expect(lines.slice(0, -2).join('\n')).toBe('');
  expect(lines.at(-2)).toMatch(/^30 of 30 seeds hold/);
  expect(code).toBe(0);
});

test('a seed runs alike in any process, and after any other', { timeout: 300_000 }, async () => {
  const [pair, alone, again] = await Promise.all([
    sim('--seed', '101', '--count', '2', '--wire'),
    sim('--seed', '102', '--wire'),
    sim('--seed', '102', '--wire'),
  ]);
  const trace = alone.lines.slice(0, -2);
  expect(trace.length).toBeGreaterThan(1000);
  expect(pair.lines.slice(-2 - trace.length, -2).join('\n')).toBe(trace.join('\n'));
  expect(alone.lines.at(-1)).toMatch(/^[0-9a-f]{64}$/);
  expect(again.lines.at(-1)).toBe(alone.lines.at(-1));
  expect(pair.lines.at(-1)).not.toBe(alone.lines.at(-1));
});
