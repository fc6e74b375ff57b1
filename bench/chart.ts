// Accuracy against speed, as SVG.

/** One engine on the chart's workload. */
export interface Point {
  label: string;
  /** As a multiple of the first point's. */
  speed: number;
  /** As a share of the first point's metric. */
  kept: number;
  isOurs: boolean;
}

const WIDTH = 760;
const HEIGHT = 400;
const PLOT = { left: 72, right: 736, top: 72, bottom: 344 };
const COLOURS = { ours: '#1d5fb4', peer: '#b45309', grid: '#e5e7eb', faint: '#555' };
/** A narrower axis would make a tenth of a point look like much. */
const LOWEST_PERCENT = 95;

const steps = (first: number, last: number, step: number): number[] =>
  Array.from({ length: Math.floor((last - first) / step) + 1 }, (_, at) => first + at * step);

const text = (x: number, y: number, content: string, attributes: string = ''): string =>
  `<text x="${x}" y="${y}" ${attributes}>${content}</text>`;

/** The first point is the original model, which the others are set against. */
export function drawChart(title: string, subtitle: string, points: readonly Point[]): string {
  const percents = points.map(({ kept }) => 100 * kept);
  const lowest = Math.min(LOWEST_PERCENT, Math.floor(Math.min(...percents) - 1));
  const highest = Math.ceil(Math.max(...percents) + 0.8);
  const fastest = 2 * Math.ceil(0.55 * Math.max(...points.map(({ speed }) => speed)));
  const xOf = (speed: number): number => Math.round(PLOT.left + (speed / fastest) * (PLOT.right - PLOT.left));
  const yOf = (percent: number): number =>
    Math.round(PLOT.top + ((highest - percent) / (highest - lowest)) * (PLOT.bottom - PLOT.top));

  const faint = `fill="${COLOURS.faint}" font-size="12"`;
  const grid = [
    ...steps(0, fastest, 2).flatMap((speed) => [
      `<path d="M${xOf(speed)} ${PLOT.top}V${PLOT.bottom}" stroke="${COLOURS.grid}"/>`,
      text(xOf(speed), PLOT.bottom + 18, `${speed}x`, `text-anchor="middle" ${faint}`),
    ]),
    ...steps(lowest, highest, 1).flatMap((percent) => [
      `<path d="M${PLOT.left} ${yOf(percent)}H${PLOT.right}" stroke="${COLOURS.grid}"/>`,
      text(PLOT.left - 8, yOf(percent) + 4, `${percent}%`, `text-anchor="end" ${faint}`),
    ]),
  ];

  // The peers lie close together, so each label hangs lower than the next one's, on a line of its own.
  const peers = points.filter(({ isOurs }) => !isOurs).toSorted((a, b) => b.speed - a.speed);
  const marks = points.flatMap((point) => {
    const x = xOf(point.speed);
    const y = yOf(100 * point.kept);
    const colour = point.isOurs ? COLOURS.ours : COLOURS.peer;
    const labelY = point.isOurs ? y - 28 : yOf(100) + 44 + 42 * peers.indexOf(point);
    const style = `fill="${colour}" text-anchor="${point.isOurs ? 'middle' : 'start'}"`;
    const labelX = point.isOurs ? x : x + 6;
    return [
      ...(point.isOurs ? [] : [`<path d="M${x} ${y}V${labelY + 16}" stroke="${colour}"/>`]),
      `<circle cx="${x}" cy="${y}" r="6" fill="${colour}"/>`,
      text(labelX, labelY, point.label, `${style} font-weight="bold"`),
      text(labelX, labelY + 16, `${point.speed.toFixed(1)}x, ${(100 * point.kept).toFixed(1)}%`, style),
    ];
  });

  const middleY = (PLOT.top + PLOT.bottom) / 2;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="13">`,
    '<rect width="100%" height="100%" fill="white"/>',
    text(PLOT.left, 28, title, 'font-size="17" font-weight="bold"'),
    text(PLOT.left, 48, subtitle, faint),
    ...grid,
    text(WIDTH / 2, HEIGHT - 14, `Speed in bulk, over ${points[0].label}`, 'text-anchor="middle"'),
    text(18, middleY, 'Score kept', `text-anchor="middle" transform="rotate(-90 18 ${middleY})"`),
    ...marks,
    '</svg>\n',
  ].join('\n');
}
