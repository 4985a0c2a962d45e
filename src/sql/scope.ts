/** A value of a scope column, as a query's params hold it. */
export type Scope = string | number | bigint | boolean | null;

const UUID = /^\{?(?:[\da-f]{4}-?){8}\}?$/;
const DECIMAL = /^(?:(-)|\+)?(\d+)(?:\.(\d*))?$/;

/**
 * One spelling for all that a database may take as the same scope: a uuid or a `citext` in either case,
 * a padded `char`, 7 and '007', or true and 1. Two scopes that share a key only cost a needless run.
 */
export function scopeKey(scope: Scope): string {
  let text = String(scope ?? '')
    .trim()
    .toLowerCase();
  if (text === 'true' || text === 'false') text = text === 'true' ? '1' : '0';
  if (UUID.test(text)) text = text.replace(/[{}-]/g, '');
  const [, sign = '', whole, fraction = ''] = DECIMAL.exec(text) ?? [];
  if (whole === undefined) return text;
  return `${sign}${whole.replace(/^0+/, '')}.${fraction.replace(/(?<!0)0+$/, '')}`;
}
