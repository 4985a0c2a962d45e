import { availableParallelism, cpus } from 'node:os';

/** Three significant digits, with separators. */
export const figure = (value) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 });

export const isOurs = (contender) => contender.startsWith('actorwire');

const ratio = (value) =>
  value > 0 && value < 0.2 ? `1/${figure(1 / value)}` : `${figure(value)} ×`;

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

const FIGURES = ['Contender', 'Median', 'Range', 'Runs', 'Note'];
const TARGETS = ['Compared', 'Result', 'Must', 'Aim', 'Verdict'];

function figureCells({ row, figures, skipped }) {
  return [
    ...[...figures].map(([contender, { median, min, max, runs, note }]) => [
      contender,
      `${figure(median)} ${row.unit}`,
      min === max ? '' : `${figure(min)} to ${figure(max)}`,
      String(runs),
      note,
    ]),
    ...[...skipped].map(([contender, reason]) => [contender, 'skipped', '', '', reason]),
  ];
}

function targetCells({ row, targets, figures, skipped, error }) {
  if (error) return [['', '', '', '', 'FAILED']];
  const isLower = row.better === 'lower';
  const wasChosen = (name) => !name || figures.has(name) || skipped.has(name);
  const chosen = targets.filter(({ of, to }) => wasChosen(of) && wasChosen(to));
  return chosen.map(({ of, to, must, aim }) => {
    const show = (value) => (to ? ratio(value) : `${figure(value)} ${row.unit}`);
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

/** A row's measured comparisons with other libraries. */
function comparisons({ row, figures }) {
  return row.targets
    .filter(({ of, to }) => isOurs(of) && figures.has(of) && figures.has(to) && !isOurs(to))
    .map(({ of, to }) => {
      const [ours, theirs] = [figures.get(of).median, figures.get(to).median];
      const variant = of === 'actorwire' ? '' : ` (${of.replace(/^actorwire,? /, '')})`;
      const cells = [
        row.title,
        `${figure(ours)} ${row.unit}${variant}`,
        `${to}: ${figure(theirs)}`,
        ratio(ours / theirs),
      ];
      return { cells, isLost: row.better === 'lower' ? ours > theirs : ours < theirs };
    });
}

/** The tables for users: each row's first comparison, and then every comparison that a peer wins. */
export function printMarkdown(results) {
  const sections = [...new Set(results.map(({ row }) => row.section))];
  const all = sections.flatMap((section) =>
    results.filter(({ row }) => row.section === section).map(comparisons),
  );
  const print = (lines) =>
    table([['Work', 'actorwire', 'Peer', 'Ratio'], ...lines.map(({ cells }) => cells)], true);
  const machine = `${availableParallelism()} cores of ${cpus()[0]?.model}, ${process.platform}`;
  console.log(`Node ${process.versions.node} on ${machine}.`);
  console.log(`\n${print(all.flatMap((own) => own.slice(0, 1)))}`);
  console.log(`\nWhere a peer is ahead:\n\n${print(all.flat().filter(({ isLost }) => isLost))}`);
}
