// The state of the stream rows. Pages import it too, so it uses nothing of Node's.

/** A number from 0 to 1 that depends only on its arguments, and that no compressor can predict. */
export function noise(index, salt) {
  let bits = Math.imul(index + 1, 0x9e3779b1) ^ Math.imul(salt + 1, 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 16), 0x7feb352d);
  bits = Math.imul(bits ^ (bits >>> 15), 0x846ca68b);
  return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
}

const MODELS = ['Transit Custom', 'Sprinter 314', 'Crafter 35', 'Master L2H2'];
const DEPOTS = ['Hamburg Altona', 'Bremen Neustadt', 'Hannover Linden'];
const pick = (list, share) => list[Math.floor(share * list.length)];

/**
 * A vehicle of 14 fields. From one tick to the next, `lat`, `lon` and `speed` always change. They
 * have the digits that a GPS receiver gives, or with `exact` all the digits of a double.
 */
export function vehicle(index, tick, exact = false) {
  const round = (value, scale) => (exact ? value : Math.round(value * scale) / scale);
  const moved = (salt) => (tick + 0.9 * noise(index, 3 * tick + salt)) / 10_000;
  return {
    id: `v${index}`,
    name: `Delivery van ${index}`,
    plate: `HH-AW ${1000 + Math.floor(9000 * noise(index, -2))}`,
    model: pick(MODELS, noise(index, -3)),
    depot: pick(DEPOTS, noise(index, -4)),
    driver: `driver-${Math.floor(1e6 * noise(index, -5))}`,
    status: noise(index, -6) < 0.8 ? 'delivering' : 'returning',
    lat: round(52 + 2 * noise(index, -7) + moved(0), 1e6),
    lon: round(8 + 3 * noise(index, -8) + moved(1), 1e6),
    speed: round(20 + 60 * noise(index, -9) + 5 * (tick % 2) + 4 * noise(index, 3 * tick + 2), 10),
    fuel: Math.floor(100 * noise(index, -10)),
    odometer: Math.floor(300_000 * noise(index, -11)),
    doorsLocked: noise(index, -12) < 0.9,
    servicedAt: 1_700_000_000_000 + Math.floor(3e10 * noise(index, -13)),
  };
}

/** Fails unless every field of `actual` is as in `expected`. Numbers may be off by `tolerance`. */
export function checkVehicle(actual, expected, tolerance = 0) {
  for (const field in expected) {
    const [got, wanted] = [actual?.[field], expected[field]];
    if (got === wanted || Math.abs(got - wanted) < tolerance) continue;
    throw new Error(`The ${field} of ${expected.id}: expected ${wanted}, got ${got}.`);
  }
}
