import fs from 'node:fs';
import path from 'node:path';
import { listSome } from '../../common/errors.js';
import { readText } from '../../common/files.js';
import { sum } from '../../common/numbers.js';
import { isPlainObject } from '../../common/objects.js';
import { counted } from '../../data/summary.js';
import { LOG_FILE } from '../../training/output-folder.js';
import type { LayerFacts } from './layers.js';

/** One point of a curve. */
export type Point = [epoch: number, value: number];
/** What a run's log shows over its epochs. */
export interface Curves extends Record<'loss' | 'learningRate' | 'sparsity', Point[]> {
  /** The numbers of the log's lines that could not be read. */
  brokenLines: number[];
}

type LogLine = Record<string, number>;

/** A killed run may leave half a line. */
function parse(line: string): LogLine | undefined {
  try {
    const value: unknown = JSON.parse(line);
    return isPlainObject(value) && Number.isFinite(value.epoch) ? (value as LogLine) : undefined;
  } catch {
    return undefined;
  }
}

/** What to tell of them; nothing if there are none. */
export function describeBrokenLines({ brokenLines }: Curves): string {
  if (brokenLines.length === 0) return '';
  return `${counted(brokenLines.length, 'broken line')} of ${LOG_FILE} left out of the curves: line ${listSome(brokenLines.map(String))}.`;
}

/** From the log in a run's folder, or in the folder above one of its checkpoints. Sparsity is of the logged weights together. */
export function readCurves(location: string, layers: readonly LayerFacts[]): Curves {
  const folder = /^checkpoint-\d+$/.test(path.basename(path.resolve(location)))
    ? path.join(location, '..')
    : location;
  const file = path.join(folder, LOG_FILE);
  const lines: LogLine[] = [];
  const brokenLines: number[] = [];
  const texts = fs.existsSync(file) ? readText(file, 'log').split('\n') : [];
  for (const [index, text] of texts.entries()) {
    const line = parse(text);
    if (!line) {
      if (text.trim() !== '') brokenLines.push(index + 1);
      continue;
    }
    // A resumed run logs again what came after its checkpoint.
    while ((lines.at(-1)?.epoch ?? -1) > line.epoch) lines.pop();
    lines.push(line);
  }
  const series = (key: string): Point[] =>
    lines.filter((line) => Number.isFinite(line[key])).map((line) => [line.epoch, line[key]]);
  const pruned = layers.filter(({ name }) => series(`sparsity/${name}`).length > 0);
  const latest = new Map<string, number>();
  const sparsity = lines.flatMap((line): Point[] => {
    const changed = pruned.filter(({ name }) => Number.isFinite(line[`sparsity/${name}`]));
    for (const { name, parameters } of changed) latest.set(name, parameters * line[`sparsity/${name}`]);
    return changed.length > 0
      ? [[line.epoch, sum([...latest.values()]) / sum(pruned.map(({ parameters }) => parameters))]]
      : [];
  });
  return { loss: series('loss'), learningRate: series('learning_rate'), sparsity, brokenLines };
}
