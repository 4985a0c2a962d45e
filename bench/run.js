import { parseArgs } from 'node:util';
import { buildCommit } from './lib/commit.js';
import { findRows, measureRow } from './lib/rows.js';
import { printMarkdown, printRow, printSummary } from './lib/report.js';
import { loadResults, saveResult } from './lib/saved.js';

const USAGE = `Usage: npm run bench -- [row…] [options]
       npm run bench -- soak [--seconds n]

  --list           Name the rows. A name also selects the rows that it starts: fanout, scale
  --except row     Leave rows out. It may be given several times
  --runs n         Runs of each contender (3)
  --only text      Only the contenders whose name contains the text
  --beside commit  Run actorwire's contenders on that commit's build too
  --saved          Measure nothing, and print the latest saved result of each row
  --markdown       Print the short tables of docs/performance.md
  --smoke          Every row and the soak, small and once. Checks results, not times
  --profile        Run actorwire once under the CPU profiler, and write profiles/*.cpuprofile`;

function wholeNumber(name, text) {
  if (text === undefined) return undefined;
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new Error(`--${name} must be a whole number above 0.`);
}

function select(rows, names) {
  const named = (name) => {
    const exact = rows.filter((row) => row.name === name);
    const found = exact.length ? exact : rows.filter((row) => row.name.startsWith(`${name}-`));
    if (found.length === 0) throw new Error(`There is no row '${name}'. --list names them.`);
    return found;
  };
  return [...new Set(names.flatMap(named))];
}

async function main() {
  const [flag, text] = [{ type: 'boolean' }, { type: 'string' }];
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      help: flag,
      list: flag,
      smoke: flag,
      markdown: flag,
      profile: flag,
      saved: flag,
      except: { ...text, multiple: true },
      beside: text,
      runs: text,
      only: text,
      seconds: text,
    },
  });
  const { smoke, profile } = values;
  if (values.help) return console.log(USAGE);
  if (smoke && values.markdown)
    throw new Error('--smoke measures nothing that belongs in a table.');
  const all = await findRows();
  if (values.list) return all.forEach((row) => console.log(row.name.padEnd(22), row.title));

  const runs = wholeNumber('runs', values.runs) ?? (smoke || profile ? 1 : 3);
  const seconds = wholeNumber('seconds', values.seconds);
  const only = values.only ?? (profile ? 'actorwire' : '');
  const names = positionals.filter((name) => name !== 'soak');
  const excepted = select(all, values.except ?? []);
  const named = positionals.length > 0 ? select(all, names) : all;
  const rows = named.filter((row) => !excepted.includes(row));
  const beside = values.beside && buildCommit(values.beside);
  const results = values.saved ? loadResults(rows) : [];
  for (const [index, row] of values.saved ? [] : rows.entries()) {
    console.error(`\n[${index + 1}/${rows.length}] ${row.name}: ${row.title}`);
    const began = performance.now();
    const result = await measureRow(row, { runs, only, smoke, profile, beside });
    console.error(`  took ${Math.round((performance.now() - began) / 1000)} s`);
    results.push(result);
    if (!smoke && !only && !result.error) saveResult(result);
    if (!values.markdown && !smoke) printRow(result);
  }
  if (values.saved && !values.markdown) {
    for (const result of results) {
      console.log(`\n${result.row.name}: ${result.row.title}`);
      printRow(result);
    }
  }
  if (values.markdown && rows.length > 0) printMarkdown(results);
  else if (rows.length > 1 && !smoke) printSummary(results);
  if (values.saved) return;

  const broken = results.filter((result) => result.error).map((result) => result.row.name);
  if (positionals.includes('soak') || (smoke && positionals.length === 0)) {
    const { soak } = await import('./soak/soak.js');
    if (!(await soak({ smoke, seconds, markdown: values.markdown }))) broken.push('soak');
  }
  if (broken.length > 0) throw new Error(`Failed: ${broken.join(', ')}.`);
  console.error(`\nEvery result was checked, in ${Math.round(performance.now() / 1000)} s.`);
}

await main().catch((error) => {
  console.error(`\n${error.message}`);
  process.exitCode = 1;
});
