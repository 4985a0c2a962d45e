import { readFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import * as esbuild from 'esbuild';
import * as vite from 'vite';
import webpack from 'webpack';

/** A minified script for browsers, the modules in it, and what the bundler complained of. */
export interface Bundle {
  code: string;
  modules: string[];
  warnings: string[];
}

export const BUNDLERS: Record<string, (project: string, entry: string) => Promise<Bundle>> = {
  async esbuild(project, entry) {
    const { outputFiles, metafile, warnings } = await esbuild.build({
      absWorkingDir: project,
      entryPoints: [entry],
      bundle: true,
      minify: true,
      metafile: true,
      write: false,
    });
    return {
      code: outputFiles[0]!.text,
      modules: Object.keys(Object.values(metafile.outputs)[0]!.inputs),
      warnings: warnings.map(({ text }) => text),
    };
  },

  async Vite(project, entry) {
    const warnings: string[] = [];
    const { output } = (await vite.build({
      root: project,
      configFile: false,
      customLogger: { ...vite.createLogger('silent'), warn: (text) => warnings.push(text) },
      logLevel: 'warn',
      build: {
        write: false,
        rolldownOptions: { input: join(project, entry), output: { format: 'iife' } },
      },
    })) as vite.Rolldown.RolldownOutput;
    const [{ code, moduleIds }] = output;
    return { code, modules: moduleIds.map((id) => relative(project, id)), warnings };
  },

  async webpack(project, entry) {
    const { compilation } = await new Promise<webpack.Stats>((resolve, reject) => {
      const options: webpack.Configuration = {
        mode: 'production',
        context: project,
        entry: `./${entry}`,
        output: { path: join(project, 'webpack'), filename: entry },
        // Concatenation would hide the modules from the list.
        optimization: { concatenateModules: false },
        performance: false,
      };
      webpack(options, (error, stats) => (stats ? resolve(stats) : reject(error)));
    });
    const modules = [...compilation.chunks]
      .flatMap((chunk) => compilation.chunkGraph.getChunkModules(chunk))
      .filter((module) => !(module instanceof webpack.RuntimeModule));
    return {
      code: await readFile(join(project, 'webpack', entry), 'utf8'),
      modules: modules.map((module) => relative(project, module.nameForCondition() ?? 'unknown')),
      warnings: [...compilation.errors, ...compilation.warnings].map(({ message }) => message),
    };
  },
};
