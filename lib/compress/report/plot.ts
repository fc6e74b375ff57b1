// Each candidate's share kept against its speed and against its size, as pictures.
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

/** 1, 2, 5, 10 and so on, from below the least to above the most. */
function logTicksFor(least: number, most: number): number[] {
  const all = range(24).map((at) =>
    Number(([1, 2, 5][at % 3] * 10 ** (Math.floor(at / 3) - 2)).toPrecision(1)),
  );
  return all.slice(
    Math.max(
      0,
      all.findLastIndex((tick) => tick <= least),
    ),
    all.findIndex((tick) => tick > most) + 1 || undefined,
  );
}

/** The candidates that no other beats on both axes, from left to right. */
function frontierOf(points: Point[]): Point[] {
  const isBeaten = (own: Point): boolean => points.some((other) => other.x >= own.x && other.y < own.y);
  return points.filter((own) => !isBeaten(own)).sort((a, b) => a.x - b.x);
}

/** `gains` are each candidate's, as multiples of the original's. */
function plotOf(report: CompressReport, gains: number[], axis: string): string {
  const { candidates, chosen, keep } = report;
  const { left, right, top, bottom } = PLOT;
  const aim = keep || Math.min(0.99, candidates[chosen].kept.share);
  const floor = Math.min(candidates[chosen].kept.low, 1 - MOST_BUDGETS_SHOWN * Math.max(0.01, 1 - aim));
  const lowest = Math.max(floor, Math.min(aim - 0.001, ...candidates.map(({ kept }) => kept.low)));
  const percents = ticksFor(100 * lowest, 100 * Math.max(1, ...candidates.map(({ kept }) => kept.share)));
  const multiples = logTicksFor(Math.min(...gains), Math.max(...gains));
  const least = percents[0];
  const most = present(percents.at(-1));
  const x = (gain: number): number =>
    left +
    ((right - left) * Math.log(gain / multiples[0])) / Math.log(present(multiples.at(-1)) / multiples[0]);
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
  const points = candidates.map(({ kept }, at) => ({ x: x(gains[at]), y: y(kept.share) }));
  const intervals = candidates.map(
    ({ kept }, at) =>
      `<path d="M${points[at].x} ${y(kept.low)}V${y(kept.high)}" stroke="var(--faint)" stroke-width="3"/>`,
  );
  const marks = candidates.map((candidate, at) => {
    const title = `${at}: ${candidate.name}, ${describeKept(candidate.kept)}, ${fateOf(candidate, report, at === chosen)}`;
    const fill = candidate.meetsBudget ? 'var(--accent)' : 'Canvas';
    return `<circle cx="${points[at].x}" cy="${points[at].y}" r="${at === chosen ? 8 : 4}" fill="${fill}" stroke="var(--accent)"><title>${escaped(title)}</title></circle>`;
  });
  const frontier = frontierOf(points).map((point) => `${point.x.toFixed(1)},${point.y.toFixed(1)}`);
  const budget = `<path d="M${left} ${y(keep)}H${right}" stroke="currentColor" stroke-dasharray="5 4"/><text x="${left + 4}" y="${y(keep)}" dy="-4">budget</text>`;
  return `<svg viewBox="0 0 ${PLOT.width} ${PLOT.height}" role="img" aria-label="Each candidate's share of the metric, against how many ${axis}">
${[...grid, ...intervals].join('\n')}
<polyline points="${frontier.join(' ')}" fill="none" stroke="var(--accent)" opacity="0.5"/>${keep > 0 ? budget : ''}
${[...marks, ...labelsFor(points, chosen)].join('\n')}
<text x="${(left + right) / 2}" y="${bottom + 40}" text-anchor="middle">${axis}</text></svg>`;
}

/** The pictures with their caption. */
export function plotsOf(report: CompressReport): string {
  const { candidates, tensorTypes } = report;
  const [original] = candidates;
  const speeds = candidates.map(({ throughput }) => throughput / original.throughput);
  const sizes = candidates.map(({ bytes }) => original.bytes / bytes);
  // A language model is not timed here. Its speed follows the bytes that each token reads.
  return `${tensorTypes ? '' : plotOf(report, speeds, 'times as fast as the original, in bulk')}
${plotOf(report, sizes, 'times smaller than the original')}
<p><small>The share that each candidate keeps on the examples that choose, with its 95% interval. The large point is the result, and the solid line joins those that nothing beats.
A hollow point was refused, and the table says why. Any at the lower edge lost more than the picture shows.</small></p>`;
}
