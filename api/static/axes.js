// An axis has `ticks`, each a value with its text, and `at`, which maps a value into [0, 1].

import { number } from "./format.js";

// `slack` is the room left at each end, as a fraction of the range.
export function linearAxis(low, high, wanted, { slack = 0, leastStep = 0 }) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const margin = high - low <= 1e-9 * size ? size / 100 || 1 : slack * (high - low);
  [low, high] = [low - margin, high + margin];
  const step = Math.max(roundStep(high / wanted - low / wanted), leastStep);
  const [first, last] = [Math.ceil(low / step), Math.floor(high / step)];
  const digits = Math.ceil(Math.log10(Math.max(Math.abs(first), Math.abs(last), 1))) + 2;
  const text = (value) => number(value, step >= 1 ? Math.max(digits, 7) : digits);
  return {
    ticks: range(first, last).map((k) => [k * step, text(k * step)]),
    at: (value) => (value - low) / (high - low),
  };
}

// Zero has no place on it, so it gets a tick of its own at the foot.
export function logAxis(values, wanted) {
  const positive = values.filter((value) => value > 0);
  const [low, high] = positive.length ? extent(positive).map(Math.log10) : [0, 0];
  const [first, last] = [Math.ceil(low) - 1, Math.ceil(high)];
  const step = Math.ceil((last - first) / wanted);
  const powers = range(first, last).filter((k) => k % step === 0);
  const ticks = powers.map((k) => [10 ** k, k ? `1e${k}` : "1"]);
  const hasZero = positive.length < values.length;
  const foot = hasZero ? first - step : first;
  return {
    ticks: hasZero ? [[0, "0"], ...ticks] : ticks,
    at: (value) => (value > 0 ? (Math.log10(value) - foot) / (last - foot) : 0),
  };
}

export function extent(values) {
  const widened = ([low, high], value) => [Math.min(low, value), Math.max(high, value)];
  return values.reduce(widened, [Infinity, -Infinity]);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

function range(first, last) {
  return Array.from({ length: last - first + 1 }, (_, k) => first + k);
}
