import type { Page } from 'playwright-core';
import { expect } from 'vitest';

/** Presses Tab once for each control, and expects it to be named, focused, ringed and in sight. */
export async function tabThrough(page: Page, selector: string) {
  const controls = await page.locator(selector).filter({ visible: true }).all();
  for (const expected of controls) {
    await page.keyboard.press('Tab');
    const seen = await expected.evaluate((element) => {
      const { x, y, width, height } = element.getClientRects()[0]!;
      const [label] = (element as HTMLInputElement).labels ?? element.ariaLabelledByElements ?? [];
      return {
        name: (element.ariaLabel ?? label?.textContent ?? element.textContent).trim(),
        hasFocus: element === document.activeElement,
        ring: getComputedStyle(element).outlineStyle,
        isOnTop: element.contains(document.elementFromPoint(x + width / 2, y + height / 2)),
      };
    });
    expect(seen).toEqual({
      name: seen.name || 'a name',
      hasFocus: true,
      ring: 'solid',
      isOnTop: true,
    });
  }
  return controls.length;
}

/** The start of each element whose content is wider than itself. */
export const overflowing = (page: Page, selector: string) =>
  page
    .locator(selector)
    .evaluateAll((all) =>
      all
        .filter((one) => one.scrollWidth > one.clientWidth)
        .map((one) => one.outerHTML.slice(0, 80)),
    );
