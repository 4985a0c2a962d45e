// The latest result of each row, so that one table can be printed from several commands.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';

const FOLDER = new URL('../../temp/bench-results/', import.meta.url);
const fileOf = (row) => new URL(`${row.name}.json`, FOLDER);

export function saveResult({ row, targets, figures, skipped }) {
  mkdirSync(FOLDER, { recursive: true });
  const saved = { targets, figures: [...figures], skipped: [...skipped] };
  writeFileSync(fileOf(row), JSON.stringify(saved));
}

export function loadResults(rows) {
  return rows.flatMap((row) => {
    if (!existsSync(fileOf(row))) {
      console.error(`${row.name} has no saved result.`);
      return [];
    }
    const { targets, figures, skipped } = JSON.parse(readFileSync(fileOf(row), 'utf8'));
    return { row, targets, figures: new Map(figures), skipped: new Map(skipped) };
  });
}
