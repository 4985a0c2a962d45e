import { availableParallelism, cpus } from 'node:os';

/** Three significant digits, with separators. */
export const figure = (value) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 });

/** Lays out rows of cells, the first of which is the heading. */
export function table(rows, markdown = false) {
  const widths = rows[0].map((_, column) => Math.max(3, ...rows.map((row) => row[column].length)));
  const padded = rows.map((row) => row.map((cell, column) => cell.padEnd(widths[column])));
  if (!markdown) return padded.map((row) => `  ${row.join('  ')}`.trimEnd()).join('\n');
  padded.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  );
  return padded.map((row) => `| ${row.join(' | ')} |`).join('\n');
}

const FIGURES = ['Contender', 'Median', 'Range', 'Note'];
const TARGETS = ['Compared', 'Result', 'Must', 'Aim', 'Verdict'];

function figureCells({ row, figures, skipped }) {
  return [
    ...[...figures].map(([contender, { median, min, max, note }]) => [
      contender,
      `${figure(median)} ${row.unit}`,
      min === max ? '' : `${figure(min)} to ${figure(max)}`,
      note,
    ]),
    ...[...skipped].map(([contender, reason]) => [contender, 'skipped', '', reason]),
  ];
}

function targetCells({ row, figures, skipped, error }) {
  if (error) return [['', '', '', '', 'FAILED']];
  const isLower = row.better === 'lower';
  const wasChosen = (name) => !name || figures.has(name) || skipped.has(name);
  const targets = row.targets.filter(({ of, to }) => wasChosen(of) && wasChosen(to));
  return targets.map(({ of, to, must, aim }) => {
    const show = (value) => {
      if (!to) return `${figure(value)} ${row.unit}`;
      return value > 0 && value < 0.35 ? `1/${figure(1 / value)}` : `${figure(value)} ×`;
    };
    const bound = (limit) => (limit === undefined ? '' : `${isLower ? '≤' : '≥'} ${show(limit)}`);
    const result = figures.get(of)?.median / (to ? figures.get(to)?.median : 1);
    const meets = (limit) => (isLower ? result <= limit : result >= limit);
    const [shown, verdict] = Number.isNaN(result)
      ? ['', 'not measured']
      : [show(result), judge(meets, must, aim)];
    return [to ? `${of} to ${to}` : of, shown, bound(must), bound(aim), verdict];
  });
}

function judge(meets, must, aim) {
  if (must !== undefined && !meets(must)) return 'MISSES must';
  if (aim !== undefined && meets(aim)) return 'meets aim';
  if (must !== undefined) return 'meets must';
  return aim === undefined ? '' : 'misses aim';
}

function joined(results, cellsOf, labelOf) {
  return results.flatMap((result) =>
    cellsOf(result).map((cells, index) => [index === 0 ? labelOf(result.row) : '', ...cells]),
  );
}

export function printRow(result) {
  if (result.error) return;
  console.log(`\n${table([FIGURES, ...figureCells(result)])}`);
  const targets = targetCells(result);
  if (targets.length > 0) console.log(`\n${table([TARGETS, ...targets])}`);
}

export function printSummary(results) {
  console.log(
    `\n${table([['Row', ...TARGETS], ...joined(results, targetCells, (row) => row.name)])}`,
  );
}

export function printMarkdown(results, runs) {
  const machine = `${availableParallelism()} cores of ${cpus()[0]?.model}, ${process.platform}`;
  console.log(`Node ${process.versions.node} on ${machine}. Runs of each contender: ${runs}.`);
  for (const section of new Set(results.map(({ row }) => row.section))) {
    const own = results.filter(({ row }) => row.section === section);
    const targets = joined(own, targetCells, (row) => row.title);
    const figures = joined(own, figureCells, (row) => `\`${row.name}\``);
    console.log(`\n## ${section ?? 'Other'}\n\n${table([['Work', ...TARGETS], ...targets], true)}`);
    console.log(`\n${table([['Row', ...FIGURES], ...figures], true)}`);
  }
}
