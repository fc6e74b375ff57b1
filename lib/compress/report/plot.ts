// Each candidate's share kept against its speed, as a picture.
import { escaped } from '../../common/html.js';
import { range } from '../../common/numbers.js';
import { present, uniqueBy } from '../../common/objects.js';
import { describeKept } from '../../evaluation/verdict.js';
import type { CompressReport } from './report.js';
import { fateOf } from './summary.js';

const PLOT = { width: 720, height: 340, left: 56, right: 700, top: 14, bottom: 290 };
/** The room of a label, and the places beside its point that are tried in turn. */
const LABEL = { width: 15, height: 12 };
const PLACES = [
  [9, -5],
  [9, 13],
  [-22, -5],
  [-22, 13],
];
/** A candidate that lost more than this many budgets would squeeze the others together, and stands at the edge. */
const MOST_BUDGETS_SHOWN = 8;

interface Point {
  x: number;
  y: number;
}

/** About five round values that span these two. */
function ticksFor(least: number, most: number): number[] {
  const rough = (most - least) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = present([1, 2, 5, 10].find((factor) => factor * power >= rough)) * power;
  const first = Math.floor(least / step + 1e-9);
  const count = Math.ceil(most / step - 1e-9) - first + 1;
  return range(count).map((at) => Number(((first + at) * step).toPrecision(8)));
}

/** Each point's number, where it covers no other number and no point. One without room has none, and keeps its tooltip. */
function labelsFor(points: Point[], chosen: number): string[] {
  const taken = points.map(({ x, y }) => ({ x: x - LABEL.width / 2, y: y + LABEL.height / 2 }));
  const isFree = ({ x, y }: Point): boolean =>
    taken.every((other) => Math.abs(other.x - x) >= LABEL.width || Math.abs(other.y - y) >= LABEL.height - 2);
  return uniqueBy([chosen, ...points.keys()], (at) => at).flatMap((at) => {
    const place = PLACES.map(([dx, dy]) => ({ x: points[at].x + dx, y: points[at].y + dy })).find(isFree);
    if (!place) return [];
    taken.push(place);
    return `<text x="${place.x.toFixed(1)}" y="${place.y.toFixed(1)}">${at}</text>`;
  });
}

/** The picture with its caption. */
export function plotOf({ candidates, chosen, keep, tensorTypes }: CompressReport): string {
  const { left, right, top, bottom } = PLOT;
  // A language model is not timed here. Its speed follows the bytes that each token reads.
  const speeds = candidates.map(({ throughput, bytes }) =>
    tensorTypes ? candidates[0].bytes / bytes : throughput / candidates[0].throughput,
  );
  const axis = tensorTypes
    ? 'times smaller than the original'
    : "throughput, as a multiple of the original's";
  const floor = 1 - MOST_BUDGETS_SHOWN * Math.max(0.01, 1 - keep);
  const lowest = Math.max(floor, Math.min(keep - 0.001, ...candidates.map(({ kept }) => kept.low)));
  const percents = ticksFor(100 * lowest, 100 * Math.max(1, ...candidates.map(({ kept }) => kept.share)));
  const multiples = ticksFor(0, 1.05 * Math.max(...speeds));
  const least = percents[0];
  const most = present(percents.at(-1));
  const x = (speed: number): number => left + ((right - left) * speed) / present(multiples.at(-1));
  const y = (share: number): number =>
    bottom - ((bottom - top) * (Math.min(most, Math.max(least, 100 * share)) - least)) / (most - least);
  const grid = [
    ...percents.map(
      (tick) =>
        `<path d="M${left} ${y(tick / 100)}H${right}" stroke="var(--faint)"/><text x="${left - 6}" y="${y(tick / 100)}" dy="4" text-anchor="end">${tick}%</text>`,
    ),
    ...multiples.map(
      (tick) => `<text x="${x(tick)}" y="${bottom + 18}" text-anchor="middle">${tick}x</text>`,
    ),
  ];
  const points = candidates.map(({ kept }, at) => ({ x: x(speeds[at]), y: y(kept.share) }));
  const intervals = candidates.map(
    ({ kept }, at) =>
      `<path d="M${points[at].x} ${y(kept.low)}V${y(kept.high)}" stroke="var(--faint)" stroke-width="3"/>`,
  );
  const marks = candidates.map((candidate, at) => {
    const title = `${at}: ${candidate.name}, ${describeKept(candidate.kept)}, ${fateOf(candidate, keep, at === chosen)}`;
    const fill = candidate.meetsBudget ? 'var(--accent)' : 'Canvas';
    return `<circle cx="${points[at].x}" cy="${points[at].y}" r="${at === chosen ? 8 : 4}" fill="${fill}" stroke="var(--accent)"><title>${escaped(title)}</title></circle>`;
  });
  const isCut = candidates.some(({ kept }) => 100 * kept.share < least);
  return `<svg viewBox="0 0 ${PLOT.width} ${PLOT.height}" role="img" aria-label="Each candidate's share of the metric, against ${tensorTypes ? 'its size' : 'its speed'}">
${[...grid, ...intervals].join('\n')}
<path d="M${left} ${y(keep)}H${right}" stroke="currentColor" stroke-dasharray="5 4"/><text x="${left + 4}" y="${y(keep)}" dy="-4">budget</text>
${[...marks, ...labelsFor(points, chosen)].join('\n')}
<text x="${(left + right) / 2}" y="${bottom + 40}" text-anchor="middle">${axis}</text></svg>
<p><small>The share that each candidate keeps on the examples that choose, with its 95% interval. The large point is the result.
A hollow one was refused. Above the line, that means that it cleared the budget by less than chance could, or that it harmed a class; the table says which.${isCut ? ' Those at the lower edge lost more than the picture shows.' : ''}</small></p>`;
}
