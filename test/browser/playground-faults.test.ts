import { inflateSync } from 'node:zlib';
import type { Page } from 'playwright-core';
import { firstValueFrom, takeWhile, toArray } from 'rxjs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { applyChange } from '../../src/channel/change.js';
import { findChromium } from '../support/chromium.js';
import {
  actorRow,
  alarms,
  button,
  control,
  eventually,
  everyCommandSoFarRuns,
} from '../support/playground.js';
import {
  figure,
  press,
  pressAndSee,
  remarks,
  text,
  usePlayground,
  type Tab,
} from '../support/playground.js';

const chromium = findChromium("The playground's faults");

async function counters(page: Page) {
  const ids = ['replayed', 'skipped', 'missed', 'gaps', 'repeated', 'twice'];
  return Object.fromEntries(
    await Promise.all(ids.map(async (id) => [id, await figure(page, `#${id}`)])),
  );
}

const keepsUp = (page: Page) =>
  eventually(() => page.locator('#status-strip i:nth-last-child(-n+30).live').count()).toBe(30);

describe.skipIf(!chromium)("the playground's faults", { timeout: 90_000 }, () => {
  const { open, openShared, peer, stop, startAgain } = usePlayground(chromium);

  // The cut takes 20 seconds whatever happens, so these tests run in order while it lasts.
  describe('during a long cut', () => {
    let page: Tab;
    beforeAll(async () => {
      page = await openShared({ isCut: true });
      await page.waitForFunction(() => Number(document.getElementById('saved')!.textContent) > 20);
      await press(page, 'Cut for 20 s');
      await page.locator('#connection[data-state=reconnecting]').waitFor();
    });
    afterAll(() => page.close());

    test('disables the short cut and the forecasts, and each says why', async () => {
      expect(await button(page, 'Cut for 2 s').isDisabled()).toBe(true);
      await press(page, 'Cut for 2 s');
      expect(await text(page, '#fault-error')).toBe('The link is cut already.');
      await press(page, 'Ask for 200 forecasts');
      expect(await text(page, '#burst-error')).toContain('needs live readings');
    });

    test('marks a change as not saved, and warns before a reload', async () => {
      await control(page, 'turbine', 'Valve').press('ArrowRight');
      expect(await remarks(page, 'turbine-level')).toEqual(['Not saved yet']);
      const asked = page.waitForEvent('dialog');
      await page.evaluate(() => void setTimeout(() => location.reload()));
      expect((await asked).type()).toBe('beforeunload');
      await (await asked).dismiss();
    });

    test('shows the bytes that the browser received, beside those of whole states', async () => {
      const size = (value: unknown) => Buffer.byteLength(JSON.stringify(value));
      const states = new Map<string, unknown>();
      let [wire, whole] = [0, 0];
      for (const payload of page.received) {
        const json = typeof payload === 'string' ? payload : inflateSync(payload).toString();
        wire += Buffer.byteLength(payload);
        whole += Buffer.byteLength(json);
        for (const { s, d } of [JSON.parse(json)].flat().filter(({ t }) => t === 'states')) {
          whole -= size(d);
          for (let at = 0; at < d.length; at += 2) {
            const key = `${s} ${d[at]}`;
            states.set(key, applyChange(states.get(key), d[at + 1]));
            whole += size(states.get(key));
          }
        }
      }
      await eventually(() => figure(page, '#wire-bytes')).toBe(wire);
      await eventually(() => figure(page, '#whole-bytes')).toBe(whole);
    });

    test('shows the cards and the alarms as out of date', async () => {
      await eventually(() => text(page, '[aria-label=pump] .age')).toMatch(/s old/);
      expect(await page.locator('#alarms-stale').isVisible()).toBe(true);
    });

    test("shows each of 11 crashes on the boiler's card in another tab, and counts them", async () => {
      const other = await open();
      for (let crashes = 1; crashes <= 11; crashes++) {
        await other.locator('#crash:not([aria-disabled])').waitFor();
        await pressAndSee(other, 'Crash the boiler', '[aria-label=boiler].crashed');
        if (crashes === 1) {
          expect(await text(other, '[aria-label=boiler] .age')).toBe('crashed');
          await control(other, 'boiler', 'Setpoint').fill('55');
        }
        await eventually(() => text(other, '[aria-label=boiler] .age')).toBe('live');
      }
      await eventually(() => actorRow(other, 'machine/boiler')).toMatchObject({
        state: 'running',
        restarts: 11,
      });
      // The change was mail that waited for the first restart.
      expect(await text(other, '#boiler-level + .value')).toBe('55 °C');
      await everyCommandSoFarRuns(other);
    });

    test('counts what was missed, and the gap, since the cut outlasts the history', async () => {
      await eventually(() => figure(page, '#missed')).toBeGreaterThan(0);
      await everyCommandSoFarRuns(page);
      const { replayed, skipped, ...rest } = await counters(page);
      expect(rest).toMatchObject({ gaps: 1, repeated: 0 });
      expect(skipped).toBeGreaterThan(0);
      expect(replayed).toBeGreaterThan(60);
      expect(replayed).toBeLessThan(100);
    });

    test('saves the change afterwards, clears the refusals, and reloads without a warning', async () => {
      await eventually(() => remarks(page, 'turbine-level')).toEqual([]);
      expect(await text(page, '#turbine-level + .value')).toBe('46 %');
      expect(await text(page, '#fault-error')).toBe('');
      expect(await button(page, 'Cut for 2 s').isDisabled()).toBe(false);
      const dialogs: string[] = [];
      page.on('dialog', (dialog) => (dialogs.push(dialog.type()), dialog.accept()));
      await page.reload();
      expect(dialogs).toEqual([]);
    });
  });

  test('replays every event after a short cut, which spares other tabs', async () => {
    const [page, other] = [await open({ isCut: true }), await open()];
    await pressAndSee(page, 'Cut for 2 s', '#connection[data-state=reconnecting]');
    await control(page, 'turbine', 'Valve').fill('77');

    await eventually(() => figure(page, '#replayed')).toBeGreaterThan(0);
    await eventually(() => text(page, '#connection')).toBe('open');
    await eventually(() => control(other, 'turbine', 'Valve').inputValue()).toBe('77');
    await everyCommandSoFarRuns(page);
    expect(await counters(page)).toMatchObject({ missed: 0, gaps: 0, repeated: 0 });
    await eventually(() => text(page, '#frames')).toContain('"resumed":true');
    expect(await text(page, '#frames')).not.toMatch(/"t":"(msgs?|states)"/);
    await page.locator('#reading-strip .replayed + .live').waitFor({ state: 'attached' });
    expect(await text(other, '#frames')).not.toContain('closed');
  });

  test('skips statuses but no event and no key press when slowed, and catches up afterwards', async () => {
    const [page, other] = [await open(), await open()];
    await press(page, 'Slow this client');
    await eventually(() => figure(page, '#skipped')).toBeGreaterThan(20);

    // A message arrives between any two presses, so answers come while the user is still pressing.
    const slider = control(page, 'pump', 'Speed');
    for (let level = 60; level < 70; level++) {
      expect(await slider.inputValue()).toBe(String(level));
      await slider.press('ArrowRight');
      const { length } = page.received;
      await eventually(() => page.received.length).toBeGreaterThan(length);
    }
    await eventually(() => text(other, '#pump-level + .value')).toBe('70 %');
    await keepsUp(other);

    await press(page, 'Slow this client');
    await keepsUp(page);
    expect(await slider.inputValue()).toBe('70');
    expect(await remarks(page, 'pump-level')).toEqual([]);
    expect(await counters(page)).toMatchObject({ replayed: 0, missed: 0, repeated: 0, twice: 0 });
  });

  test('kills the process, and keeps the settings, the one alarm and the true past', async () => {
    const page = await open({ isCut: true });
    const pidOf = async () => Number(/\d+/.exec((await text(page, '#process'))!));
    const alarmTimes = (tab: Page) =>
      tab
        .locator('#alarms .red')
        .evaluateAll((all) => all.map(({ dataset }) => Number(dataset.time)));
    const readingsUpTo = (end: number) =>
      firstValueFrom(
        peer()
          .stream('readings', 'turbine')
          .pipe(
            takeWhile(({ time }) => time < end),
            toArray(),
          ),
      );
    const changedAt = Date.now();
    await control(page, 'turbine', 'Valve').fill('100');
    await eventually(() => alarms(page, 'turbine')).toEqual(['Power is over 650 kW']);
    const [raisedAt] = await alarmTimes(page);
    expect(raisedAt).toBeGreaterThan(changedAt);
    const [past, pid] = [await readingsUpTo(raisedAt!), await pidOf()];

    await pressAndSee(page, 'Kill the server', '#connection[data-state=reconnecting]');
    await control(page, 'pump', 'Speed').fill('29');
    await eventually(() => text(page, '#pump-level + .value')).toBe('29 %');
    const pastAfterwards = await readingsUpTo(raisedAt!);
    expect(pastAfterwards.length).toBeGreaterThan(0);
    expect(pastAfterwards).toEqual(past.slice(-pastAfterwards.length));
    await everyCommandSoFarRuns(page);

    expect(() => process.kill(pid, 0)).toThrow('ESRCH');
    expect([0, pid]).not.toContain(await pidOf());
    expect(await figure(page, '#resent')).toBeGreaterThan(0);
    expect(await counters(page)).toMatchObject({ gaps: 1, repeated: 0, twice: 0 });
    expect(await text(page, '#alarms')).toContain('gap: restart');
    const later = await open();
    expect(await text(later, '#turbine-level + .value')).toBe('100 %');
    for (const tab of [later, page]) await eventually(() => alarmTimes(tab)).toEqual([raisedAt]);
  });

  test('refuses a second kill while the server is down, and clears that when it is back', async () => {
    const page = await open({ isCut: true });
    const refusal = await page.evaluate(async () => {
      const kill = document.getElementById('kill')!;
      kill.click();
      // The server may be down too briefly for polling.
      while (!kill.textContent.includes('A new one is starting')) {
        await new Promise((changed) =>
          new MutationObserver(changed).observe(kill, { subtree: true, childList: true }),
        );
      }
      kill.click();
      return document.getElementById('fault-error')!.textContent;
    });
    expect(refusal).toBe('The server is down. It will be back in a moment.');
    await everyCommandSoFarRuns(page);
    await eventually(() => text(page, '#fault-error')).toBe('');
  });

  test('shows the actors as out of date while the playground is stopped', async () => {
    const page = await open({ isCut: true });
    await eventually(() => actorRow(page, 'machine/pump')).toMatchObject({ state: 'running' });
    await stop();
    await eventually(() => text(page, '#server-title')).toBe('On the server: out of date');
    expect(await text(page, '#server-actors')).not.toContain('running');
    expect(await text(page, '#process')).toBe('No server is running.');
    await press(page, 'Kill the server');
    expect(await text(page, '#fault-error')).toBe(
      'The playground has stopped. Run npm start again.',
    );

    await startAgain();
    await eventually(() => actorRow(page, 'machine/pump')).toMatchObject({ state: 'running' });
    expect(await text(page, '#fault-error')).toBe('');
  });
});
