/**
 * A vitest reporter that ends a run with `N passed, N failed`. A skip counts as a failure, unless it
 * is for want of git history, which no install can supply.
 */
export default class TallyReporter {
  onTestRunEnd(modules, unhandledErrors) {
    let passed = 0;
    let failed = unhandledErrors.length;
    for (const module of modules) {
      // A file that does not load, or a hook that throws, fails outside of any test.
      for (const suite of [module, ...module.children.allSuites()]) {
        if (suite.errors().length > 0) failed++;
      }
      for (const test of module.children.allTests()) {
        const { state, note } = test.result();
        if (state === 'passed') passed++;
        else if (!note?.startsWith('needs git history')) failed++;
        if (state === 'skipped') console.log(`Skipped: ${test.fullName}`);
      }
    }
    console.log(`${passed} passed, ${failed} failed`);
    if (failed > 0) process.exitCode = 1;
  }
}
