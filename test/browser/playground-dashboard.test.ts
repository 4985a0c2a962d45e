import { beforeAll, describe, expect, test } from 'vitest';
import { findChromium } from '../support/chromium.js';
import { alarms, control, eventually, figure } from '../support/playground.js';
import { remarks, text, usePlayground, type Tab } from '../support/playground.js';

const chromium = findChromium("The playground's dashboard");

describe.skipIf(!chromium)("the playground's dashboard", { timeout: 90_000 }, () => {
  const { open, openShared, peer } = usePlayground(chromium);
  let page: Tab;
  beforeAll(async () => void (page = await openShared()));

  test('has full charts from their first drawing', async () => {
    // The line is in both outer fifths of the plot. Its labels and its grid are grey.
    const isFull = (canvas: HTMLCanvasElement) =>
      [0.25, 0.85].map((share) => {
        const x = Math.round(canvas.width * share);
        const { data } = canvas.getContext('2d')!.getImageData(x, 0, 8, canvas.height);
        return data.some((red, at) => at % 4 === 0 && Math.abs(red - data[at + 1]!) > 50);
      });
    for (const canvas of await page.locator('#machines canvas').all()) {
      await eventually(async () => (await canvas.evaluate(isFull))[1]).toBe(true);
      expect(await canvas.evaluate(isFull)).toEqual([true, true]);
    }
  });

  test('has one socket each for the plant, the desk and the fault buttons', async () => {
    const sockets = page.urls.filter(({ protocol }) => protocol === 'ws:');
    expect(sockets.map(({ pathname }) => pathname).sort()).toEqual([
      '/backstage',
      '/desk',
      '/plant',
    ]);
  });

  test('shows a change made in one tab in a second', async () => {
    const [first, second] = [page, await open()];
    await control(first, 'boiler', 'Setpoint').fill('110');
    await control(first, 'pump', 'Motor').uncheck();
    await control(first, 'turbine', 'Note').fill('Seen by both');
    await first.keyboard.press('Enter');

    await eventually(() => control(second, 'boiler', 'Setpoint').inputValue()).toBe('110');
    await eventually(() => control(second, 'pump', 'Motor').isChecked()).toBe(false);
    await eventually(() => control(second, 'turbine', 'Note').inputValue()).toBe('Seen by both');
    await eventually(() => figure(second, '[aria-label=boiler] strong')).toBeGreaterThan(100);

    await control(second, 'boiler', 'Setpoint').fill('40');
    await eventually(() => control(first, 'boiler', 'Setpoint').inputValue()).toBe('40');
  });

  test('keeps markup from a peer as text, on the dashboard and in the wire log', async () => {
    const markup = '</span><img src=x onerror=alert(1)>';
    await page.getByLabel('Routine traffic').check();
    await peer().request('adjust', { id: 'boiler', changes: { note: markup } });
    await page.waitForFunction(
      (markup) => document.getElementById('frames')!.textContent.includes(markup),
      markup,
    );
    await eventually(() => control(page, 'boiler', 'Note').inputValue()).toBe(markup);
    expect(await page.locator('main img').count()).toBe(0);
  });

  test('leaves half-typed text alone while settings arrive', async () => {
    await control(page, 'pump', 'Note').fill('Not sent yet');
    await peer().request('adjust', { id: 'pump', changes: { level: 13 } });
    await eventually(() => control(page, 'pump', 'Speed').inputValue()).toBe('13');
    expect(await control(page, 'pump', 'Note').inputValue()).toBe('Not sent yet');
    expect(await remarks(page, 'pump-note')).toEqual(['Not saved yet']);

    await page.keyboard.press('Tab');
    await eventually(() => remarks(page, 'pump-note')).toEqual([]);
    expect(await control(page, 'pump', 'Note').inputValue()).toBe('Not sent yet');
  });

  test('keeps a pasted note that is too long, and names the limit', async () => {
    const note = control(page, 'turbine', 'Note');
    const [saved, pasted] = [await note.inputValue(), 'Long. '.repeat(14)];
    const refusal = ['Not saved yet', 'Note: The limit is 60 characters.'];
    await note.clear();
    await page.keyboard.insertText(pasted);
    expect(await remarks(page, 'turbine-note')).toEqual(refusal);

    await note.press('Enter');
    await control(page, 'turbine', 'Valve').fill('12');
    await eventually(() => text(page, '#turbine-level + .value')).toBe('12 %');
    expect(await note.inputValue()).toBe(pasted);
    expect(await remarks(page, 'turbine-note')).toEqual(refusal);

    await note.press('Escape');
    expect(await note.inputValue()).toBe(saved);
    expect(await remarks(page, 'turbine-note')).toEqual([]);
  });

  test.each([
    ['150', 'Setpoint: The limit is 120 °C.'],
    ['-5', 'Setpoint: The lower limit is 0.'],
  ])('says beside the slider why %s is refused, and goes back', async (level, message) => {
    const slider = control(page, 'boiler', 'Setpoint');
    const setRange = (min: string, max: string) =>
      slider.evaluate((input, range) => void Object.assign(input, range), { min, max });
    const saved = await slider.inputValue();
    await setRange('-10', '200');
    await slider.fill(level);
    await eventually(() => remarks(page, 'boiler-level')).toEqual([message]);
    expect(await slider.inputValue()).toBe(saved);

    await setRange('0', '120');
    await slider.press('ArrowLeft');
    await eventually(() => remarks(page, 'boiler-level')).toEqual([]);
  });

  test('raises an alarm over a limit, shows it to a later tab, and clears it', async () => {
    await control(page, 'pump', 'Motor').check();
    await control(page, 'pump', 'Speed').fill('100');
    await page.locator('[aria-label=pump].over-limit').waitFor();
    const later = await open();
    await control(page, 'pump', 'Motor').uncheck();

    for (const tab of [page, later]) {
      await eventually(() => alarms(tab, 'pump')).toEqual([
        'Flow is normal',
        'Flow is over 200 l/min',
      ]);
    }
    await eventually(() => page.locator('[aria-label=pump].over-limit').count()).toBe(0);
  });

  test('sends commands from the keyboard', async () => {
    const wasOn = await control(page, 'boiler', 'Burner').isChecked();
    await control(page, 'boiler', 'Setpoint').focus();
    for (const key of ['End', 'ArrowLeft', 'ArrowLeft', 'Tab', 'Space']) {
      await page.keyboard.press(key);
    }
    await eventually(() => text(page, '#boiler-level + .value')).toBe('118 °C');
    await eventually(() => text(page, '#boiler-switch + .value')).toBe(wasOn ? 'off' : 'on');
  });
});
