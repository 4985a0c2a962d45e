// Brings node_modules/ and dist/ up to date, and does nothing where they already are.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT } from './entries.mjs';
import { filesIn } from './files.mjs';
import { install } from './install.mjs';

const STAMP = join('dist', '.stamp');
const CONFIGURATION = ['package.json', 'package-lock.json', 'tsconfig.json', 'rollup.config.mjs'];

/** Covers the outputs too, so that one that was deleted or edited is built again. */
function stampOf(inputs) {
  return `${inputs} ${digest(filesIn('dist').filter((path) => path !== STAMP))}`;
}

function digest(paths) {
  const hash = createHash('sha256');
  for (const path of paths.filter(fs.existsSync)) hash.update(path).update(fs.readFileSync(path));
  return hash.digest('hex');
}

async function generate() {
  const { rollup } = await import('rollup');
  const { default: builds } = await import('../rollup.config.mjs');
  const files = new Map();
  for (const build of builds) {
    const bundle = await rollup(build);
    for (const options of build.output) {
      const { output } = await bundle.generate(options);
      const folder = options.dir ?? dirname(options.file);
      for (const file of output) files.set(join(folder, file.fileName), file.code ?? file.source);
    }
    await bundle.close();
  }
  return files;
}

/** File by file, so that a program that runs from dist/ never finds one missing or half written. */
function replaceDist(files) {
  const stale = filesIn('dist').filter((path) => !files.has(path));
  const draft = join('temp', `build-${process.pid}`);
  fs.mkdirSync('temp', { recursive: true });
  for (const [path, content] of files) {
    fs.mkdirSync(dirname(path), { recursive: true });
    fs.writeFileSync(draft, content);
    fs.renameSync(draft, path);
  }
  for (const path of stale) fs.rmSync(path, { force: true });
}

function fail({ message, frame = '' }) {
  console.error(`${message}\n${frame}`);
  process.exit(1);
}

process.chdir(ROOT);
install(ROOT);
const inputs = digest([...CONFIGURATION, ...filesIn('src'), ...filesIn('scripts')]);
if (!fs.existsSync(STAMP) || fs.readFileSync(STAMP, 'utf8') !== stampOf(inputs)) {
  console.error('Building dist/');
  replaceDist(await generate().catch(fail));
  fs.writeFileSync(STAMP, stampOf(inputs));
}
