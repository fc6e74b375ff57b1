// One page with no scripts and nothing to fetch.
import { bar, escaped, STYLE } from '../../common/html.js';
import { sum } from '../../common/numbers.js';
import { kilobytes, percent } from '../../common/units.js';
import type { Shape } from '../../tensor/tensor.js';
import { type Curves, describeBrokenLines, type Point } from './curves.js';
import type { LayerCosts } from './layers.js';

const WIDTH = 320;
const HEIGHT = 190;
const LEFT = 52;
const TOP = 10;
const BOTTOM = 155;
const RIGHT = 310;
const MOST_POINTS = 600;

const compact = (value: number): string =>
  value.toLocaleString('en', { notation: 'compact', maximumSignificantDigits: 3 }).replace('B', 'G');
const short = (value: number): string =>
  value !== 0 && Math.abs(value) < 1e-3 ? value.toExponential(1) : String(Number(value.toPrecision(2)));

/** A stepped curve keeps each value until the next. */
function chart(
  title: string,
  points: Point[],
  epochs: number,
  label: (value: number) => string,
  isStepped: boolean,
): string {
  if (points.length === 0) return '';
  const [low, high] = points.reduce(
    ([least, most], [, value]) => [Math.min(least, value), Math.max(most, value)],
    [0, 1e-30],
  );
  const x = (epoch: number): string => (LEFT + ((RIGHT - LEFT) * epoch) / epochs).toFixed(1);
  const y = (value: number): string => (BOTTOM - ((BOTTOM - TOP) * (value - low)) / (high - low)).toFixed(1);
  const stride = Math.ceil(points.length / MOST_POINTS);
  const [first, ...rest] = points.filter((_, index) => index % stride === 0 || index === points.length - 1);
  const line = rest
    .map(([epoch, value]) => (isStepped ? `H${x(epoch)}V${y(value)}` : `L${x(epoch)} ${y(value)}`))
    .join('');
  const ticks = [0, 0.5, 1].map((share) => {
    const value = low + share * (high - low);
    return `<path d="M${LEFT} ${y(value)}H${RIGHT}" stroke="var(--faint)"/><text x="${LEFT - 6}" y="${y(value)}" dy="4" text-anchor="end">${label(value)}</text>
<text x="${x(share * epochs)}" y="${BOTTOM + 15}" text-anchor="middle">${Number((share * epochs).toFixed(2))}</text>`;
  });
  return `<figure><figcaption>${title}</figcaption><svg viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="${title} by epoch">${ticks.join('')}
<text x="${(LEFT + RIGHT) / 2}" y="${HEIGHT - 4}" text-anchor="middle">epoch</text>
<path d="M${x(first[0])} ${y(first[1])}h0${line}${isStepped ? `H${RIGHT}` : ''}" fill="none" stroke="var(--accent)" stroke-width="2" stroke-linecap="round"/></svg></figure>`;
}

function runSection({ loss, learningRate, sparsity }: Curves): string {
  const epochs = Math.max(0, ...[loss, learningRate, sparsity].map((points) => points.at(-1)?.[0] ?? 0));
  if (epochs === 0) return '';
  const charts = [
    chart('Loss', loss, epochs, short, false),
    chart('Learning rate', learningRate, epochs, short, true),
    chart('Sparsity of the pruned layers', sparsity, epochs, percent, true),
  ];
  return `<h2>Training</h2><div class="row">${charts.join('\n')}</div>`;
}

/** The HTML of a model's report. */
export function renderPage(
  title: string,
  layers: readonly LayerCosts[],
  inputShape: Shape | undefined,
  curves: Curves,
): string {
  const total = (of: (layer: LayerCosts) => number): number => sum(layers.map(of));
  const parameters = total((layer) => layer.parameters);
  const bytes = total((layer) => layer.bytes);
  const flops = total((layer) => layer.flops ?? 0);
  const left = (layer: LayerCosts): number => (layer.flops ?? 0) * (1 - layer.sparsity);
  const totals = [
    ['weights', compact(parameters)],
    ['sparsity', percent(total(({ zeros }) => zeros) / Math.max(1, parameters))],
    ['size', kilobytes(bytes)],
    ...(inputShape
      ? [
          ['FLOPs', compact(flops)],
          ['FLOPs without zeros', compact(total(left))],
        ]
      : []),
  ];
  const rows = layers.map((layer) => {
    const work = inputShape
      ? [compact(layer.flops ?? 0) + bar((layer.flops ?? 0) / flops), compact(left(layer))]
      : [];
    const cells = [
      escaped(layer.name),
      layer.shape.join('×'),
      percent(layer.sparsity) + bar(layer.sparsity),
      layer.bits,
      layer.bytes.toLocaleString('en') + bar(layer.bytes / bytes),
      ...work,
    ];
    return `<tr>${cells.map((cell) => `<td>${cell}</td>`).join('')}</tr>`;
  });
  const heads = [
    'Weight',
    'Shape',
    'Sparsity',
    'Bits',
    'Bytes',
    ...(inputShape ? ['FLOPs', 'Without zeros'] : []),
  ];
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">
<title>${escaped(title)}</title><style>${STYLE}</style></head><body>
<h1>${escaped(title)}</h1>
<div class="row">${totals.map(([name, value]) => `<p class="total"><b>${value}</b>${name}</p>`).join('')}</div>
${runSection(curves)}${curves.brokenLines.length > 0 ? `<p>${describeBrokenLines(curves)}</p>` : ''}
<h2>Layers</h2>
<div class="scroll"><table><thead><tr>${heads.map((head) => `<th>${head}</th>`).join('')}</tr></thead><tbody>
${rows.join('\n')}
</tbody></table></div>
<p><small>Bytes are the weights' as exported, zeros included. ${inputShape ? `FLOPs are these layers' multiplications and additions for an input of ${inputShape.join('×')}.` : 'FLOPs are left out, because nothing says what input this model takes.'}</small></p>
</body></html>
`;
}
