// How measurements are written.

/** A side's seconds in each turn. */
export type Turns = number[];

/** The value that this share of the values lie below. */
export function quantile(values: number[], share: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const place = share * (sorted.length - 1);
  const below = sorted[Math.floor(place)];
  return below + (place % 1) * (sorted[Math.ceil(place)] - below);
}

/** The middle value. */
export const median = (values: number[]): number => quantile(values, 0.5);

/** Three significant digits. */
export const rounded = (value: number): string => Number(value.toPrecision(3)).toLocaleString('en');

/** A share as a percentage. */
export const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;

/** The median turn's time. */
export function duration(turns: Turns): string {
  const seconds = median(turns);
  if (seconds < 1e-4) return `${rounded(seconds * 1e6)} µs`;
  return seconds < 1 ? `${rounded(seconds * 1e3)} ms` : `${rounded(seconds)} s`;
}

/** How many items the median turn does in a second. */
export const rate = (items: number, turns: Turns): string => rounded(items / median(turns));

/** Turn by turn, since a machine's slow spells last longer than a turn. */
export const speedUps = (own: Turns, other: Turns): number[] => own.map((seconds, at) => other[at] / seconds);

/** The median speed-up, and the range of the middle half of the turns. Of up to three, the range of all. */
export function speedUp(own: Turns, other: Turns): string {
  const ratios = speedUps(own, other);
  const middle = median(ratios);
  const write = (ratio: number): string => ratio.toFixed(Number(middle < 3) + Number(middle < 30));
  if (ratios.length === 1) return `${write(middle)}x (one run)`;
  const tail = ratios.length > 3 ? 0.25 : 0;
  return `${write(middle)}x (${write(quantile(ratios, tail))}–${write(quantile(ratios, 1 - tail))})`;
}
