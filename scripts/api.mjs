// Compares the built package's public surface with the reports in api/. `--update` rewrites them.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CompilerState, Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import { ENTRIES, ROOT } from './entries.mjs';

const DRAFTS = join(ROOT, 'temp', 'api');
const nameOf = ({ specifier }) => specifier.replace('/', '-');

function configOf(entry) {
  const silent = { default: { logLevel: 'none' } };
  return ExtractorConfig.prepare({
    packageJsonFullPath: join(ROOT, 'package.json'),
    configObject: {
      projectFolder: ROOT,
      mainEntryPointFilePath: join(ROOT, entry.types),
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: { module: 'nodenext', strict: true, skipLibCheck: true },
          files: [entry.types],
        },
      },
      apiReport: {
        enabled: true,
        reportFileName: nameOf(entry),
        reportFolder: DRAFTS,
        reportTempFolder: DRAFTS,
        // A type that is not exported by name still shapes the signatures that use it.
        includeForgottenExports: true,
      },
      messages: { extractorMessageReporting: silent, tsdocMessageReporting: silent },
    },
  });
}

/** The extractor does not tell a class from a class that is exported only as a type. */
async function valuesOf({ specifier }) {
  const names = Object.keys(await import(specifier));
  return `\n## Values at run time\n\n${names.map((name) => `- ${name}\n`).join('')}`;
}

mkdirSync(DRAFTS, { recursive: true });
const compilerState = CompilerState.create(configOf(ENTRIES[0]), {
  additionalEntryPoints: ENTRIES.map(({ types }) => join(ROOT, types)),
});

for (const entry of ENTRIES) {
  const { succeeded } = Extractor.invoke(configOf(entry), {
    compilerState,
    localBuild: true,
    messageCallback: (message) => (message.handled ||= message.logLevel !== 'error'),
  });
  if (!succeeded) process.exit(1);

  const file = `${nameOf(entry)}.api.md`;
  const draft = join(DRAFTS, file);
  const report = readFileSync(draft, 'utf8') + (await valuesOf(entry));
  const committed = join(ROOT, 'api', file);
  if (process.argv.includes('--update')) {
    writeFileSync(committed, report);
  } else if (!existsSync(committed) || readFileSync(committed, 'utf8') !== report) {
    writeFileSync(draft, report);
    spawnSync('git', ['--no-pager', 'diff', '--no-index', committed, draft], { stdio: 'inherit' });
    console.error(`${entry.specifier} differs from api/${file}. If that is meant: npm run api`);
    process.exitCode = 1;
  }
}
