/** One bar: our speed-up over a peer. */
export interface Row {
  work: string;
  peer: string;
  ratio: number;
}

const LEFT = 350;
const BAR_ROOM = 340;
const ROW_HEIGHT = 42;

/** One bar for each speed-up, as SVG. */
export function drawChart(rows: readonly Row[]): string {
  const unit = BAR_ROOM / Math.max(1, ...rows.map(({ ratio }) => ratio));
  const bottom = 16 + rows.length * ROW_HEIGHT;
  const bars = rows.map(({ work, peer, ratio }, index) => {
    const y = 16 + index * ROW_HEIGHT;
    const width = Math.round(ratio * unit);
    return `<text x="${LEFT - 10}" y="${y + 12}" text-anchor="end">${work}</text>
<text x="${LEFT - 10}" y="${y + 27}" text-anchor="end" font-size="11" fill="#666">against ${peer}</text>
<rect x="${LEFT}" y="${y + 2}" width="${width}" height="24" fill="#2b6cb0"/>
<text x="${LEFT + width + 6}" y="${y + 19}" font-weight="bold">${ratio.toFixed(1)}x</text>`;
  });
  const even = LEFT + Math.round(unit);
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${LEFT + BAR_ROOM + 50}" height="${bottom + 24}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
${bars.join('\n')}
<path d="M${even} 8V${bottom}" stroke="#222" stroke-dasharray="4 3"/>
<text x="${even}" y="${bottom + 15}" text-anchor="middle" font-size="11">the peer's speed</text>
</svg>
`;
}
