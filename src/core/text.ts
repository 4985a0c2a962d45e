/** Text from a user, made safe for one line of a log: cut short, with control characters escaped. */
export function oneLine(text: string, maxLength = 200): string {
  const short = text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
  return short.replace(
    /[\p{Cc}\p{Zl}\p{Zp}]/gu,
    (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** A name from a user, quoted for an error message. */
export function quote(name: string): string {
  return `"${oneLine(name)}"`;
}

/** One line about whatever was thrown. An `Error`'s message can be anything, and reading it can throw. */
export function reasonOf(thrown: unknown): string {
  try {
    return oneLine(String(thrown instanceof Error ? thrown.message : thrown));
  } catch {
    return 'an unreadable value';
  }
}
