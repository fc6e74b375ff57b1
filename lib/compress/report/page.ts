// report.html: the verdict, every candidate, what was removed, and the answers that changed.
import { bar, escaped, STYLE } from '../../common/html.js';
import { range } from '../../common/numbers.js';
import { formatDuration } from '../../common/progress.js';
import { kilobytes, percent } from '../../common/units.js';
import type { CompressReport } from './report.js';
import { comparisonRows, describeKept, verdictSentences } from './summary.js';

const PLOT = { width: 720, height: 320, left: 64, right: 690, top: 16, bottom: 270 };
const OWN_STYLE =
  '.texts td, .texts th { white-space: normal; text-align: left; overflow-wrap: anywhere; min-width: 6em; } svg { width: 100%; max-width: 820px; }';

/** Cells are text, unless they are marked as markup. */
function table([headings, ...rows]: (string | { markup: string })[][], className: string = ''): string {
  const rowOf = (cells: typeof headings, tag: string): string =>
    `<tr>${cells.map((cell) => `<${tag}>${typeof cell === 'string' ? escaped(cell) : cell.markup}</${tag}>`).join('')}</tr>`;
  return `<div class="scroll"><table class="${className}">${rowOf(headings, 'th')}\n${rows.map((cells) => rowOf(cells, 'td')).join('\n')}</table></div>`;
}

function plot({ candidates, chosen, keep, metric, tensorTypes }: CompressReport): string {
  const { left, right, top, bottom } = PLOT;
  // A language model is not timed here. Its speed follows the bytes that each token reads.
  const speeds = candidates.map(({ throughput, bytes }) =>
    tensorTypes ? candidates[0].bytes / bytes : throughput / candidates[0].throughput,
  );
  const axis = tensorTypes
    ? 'times smaller than the original'
    : "throughput, as a multiple of the original's";
  const fastest = Math.ceil(1.05 * Math.max(...speeds));
  const lowest = Math.min(keep, ...candidates.map(({ kept }) => kept.low)) - 0.002;
  const highest = Math.max(1, ...candidates.map(({ kept }) => kept.high)) + 0.002;
  const x = (speed: number): string => (left + ((right - left) * speed) / fastest).toFixed(1);
  const y = (share: number): string =>
    (bottom - ((bottom - top) * (share - lowest)) / (highest - lowest)).toFixed(1);
  const ticks = range(5).map((step) => {
    const share = lowest + (step / 4) * (highest - lowest);
    const speed = (step / 4) * fastest;
    return `<path d="M${left} ${y(share)}H${right}" stroke="var(--faint)"/><text x="${left - 6}" y="${y(share)}" dy="4" text-anchor="end">${percent(share)}</text>
<text x="${x(speed)}" y="${bottom + 16}" text-anchor="middle">${speed}x</text>`;
  });
  const points = candidates.map(({ name, kept, meetsBudget }, at) => {
    const fill = meetsBudget ? 'var(--accent)' : 'Canvas';
    return `<g><title>${escaped(`${at}: ${name}, ${describeKept(kept)}`)}</title><path d="M${x(speeds[at])} ${y(kept.low)}V${y(kept.high)}" stroke="var(--faint)" stroke-width="3"/>
<circle cx="${x(speeds[at])}" cy="${y(kept.share)}" r="${at === chosen ? 8 : 4}" fill="${fill}" stroke="var(--accent)"/><text x="${x(speeds[at])}" y="${y(kept.share)}" dx="9" dy="-5">${at}</text></g>`;
  });
  return `<svg viewBox="0 0 ${PLOT.width} ${PLOT.height}" role="img" aria-label="Each candidate's share of the metric, against ${tensorTypes ? 'its size' : 'its speed'}">${ticks.join('')}
<path d="M${left} ${y(keep)}H${right}" stroke="currentColor" stroke-dasharray="5 4"/><text x="${left + 4}" y="${y(keep)}" dy="-4">budget</text>${points.join('\n')}
<text x="${(left + right) / 2}" y="${bottom + 38}" text-anchor="middle">${axis}</text></svg>
<p><small>The share of the ${escaped(metric)} that each keeps on the examples that choose, with its 95% interval. Filled ones cleared the budget with a margin for chance, and the large one is the result.</small></p>`;
}

function candidateTable({ candidates, chosen, tensorTypes }: CompressReport): string {
  const ifTimed = (cell: string): string[] => (tensorTypes ? [] : [cell]);
  const headings = [
    'Candidate',
    'Metric',
    'Estimated share kept',
    ...ifTimed('Examples/s'),
    'Weights',
    'After',
  ];
  const rows = candidates.map(({ name, kept, metric, throughput, bytes, seconds }, at) => [
    `${at}: ${name}${at === chosen ? ' (the result)' : ''}`,
    metric.toFixed(4),
    describeKept(kept),
    ...ifTimed(Math.round(throughput).toLocaleString('en')),
    kilobytes(bytes),
    formatDuration(seconds),
  ]);
  return table([headings, ...rows]);
}

function removals({ layers, floatLayers, sparseLayers, tableBits, isOriginal }: CompressReport): string {
  const rows = layers.map(({ layer, kind, before, after }) => [
    layer,
    kind,
    String(before),
    { markup: `${after || 'block removed'}${bar(after / before)}` },
  ]);
  const facts = [
    isOriginal ? 'Nothing was changed.' : `In float: ${floatLayers.join(', ') || 'no layer'}.`,
    sparseLayers.length > 0 ? `Block-sparse: ${sparseLayers.join(', ')}.` : '',
    tableBits ? `The table of words has all its rows, at ${tableBits} bits.` : '',
  ];
  return `${rows.length > 0 ? table([['Read by', 'What', 'Before', 'After'], ...rows]) : ''}<p>${escaped(facts.join(' '))}</p>`;
}

function changedAnswers({ changes, changed }: CompressReport): string {
  if (changed === 0) return '<p>None was found.</p>';
  const columns = changes.some(({ expected }) => expected !== undefined) ? 4 : 3;
  const rows = [
    ['Input', 'Original', 'Result', 'Label'],
    ...changes.map(({ input, original, result, expected = '' }) => [input, original, result, expected]),
  ];
  const shown = changed > changes.length ? `; these are the first ${changes.length}` : '';
  return `<p>${changed} among the final examples${shown}.</p>${table(
    rows.map((row) => row.slice(0, columns)),
    'texts',
  )}`;
}

function details(report: CompressReport): string {
  if (report.tensorTypes) {
    const matrices = Object.entries(report.tensorTypes).filter(([, type]) => type !== 'F32');
    return `<h2>Each matrix's type</h2>${table([['Tensor', 'Type'], ...matrices])}`;
  }
  return `<h2>What was removed</h2>${removals(report)}\n<h2>Answers that changed</h2>${changedAnswers(report)}`;
}

/** The whole page. */
export function reportPage(report: CompressReport): string {
  const paragraphs = [...verdictSentences(report), ...report.notes.map((note) => `Note: ${note}.`)];
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Compression report</title><style>${STYLE}\n${OWN_STYLE}</style>
<h1>Compression report: ${escaped(report.task)}</h1>
${table(comparisonRows(report))}
${paragraphs.map((text) => `<p>${escaped(text)}</p>`).join('\n')}
<h2>Candidates</h2>${plot(report)}${candidateTable(report)}
${details(report)}
</html>
`;
}
