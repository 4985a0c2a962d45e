import { randomBytes } from './env.js';

/** Text that no one can guess, in the URL-safe alphabet of base64. It takes a multiple of 3 bytes. */
export function randomText(bytes: number): string {
  return btoa(String.fromCharCode(...randomBytes(bytes)))
    .replaceAll('+', '-')
    .replaceAll('/', '_');
}

export function randomHex(bytes: number): string {
  return Array.from(randomBytes(bytes), (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** A UUID of version 4. */
export function randomUuid(): string {
  return randomHex(16).replace(
    /(.{8})(.{4}).(.{3})(.)(.{3})/,
    (_, a: string, b: string, c: string, variant: string, d: string) =>
      `${a}-${b}-4${c}-${'89ab'[parseInt(variant, 16) % 4]}${d}-`,
  );
}
