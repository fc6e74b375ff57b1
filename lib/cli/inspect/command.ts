import fs from 'node:fs';
import path from 'node:path';
import type { Command } from 'commander';
import { InputError, warn } from '../../common/errors.js';
import { writeAtomically } from '../../common/files.js';
import { product, sum } from '../../common/numbers.js';
import { kilobytes, percent } from '../../common/units.js';
import { setUp } from '../../setup/setup.js';
import { bytesPerElement } from '../../tensor/dtype.js';
import { outputPath, report, table } from '../output.js';
import { describeBrokenLines, readCurves } from './curves.js';
import { layerCosts, storedLayers, storedTensors } from './layers.js';
import { renderPage } from './page.js';

const PAGE = 'report.html';

interface Flags {
  html?: string | true;
  outputDir?: string;
  json?: boolean;
}

function writePage(location: string, file: string, json: boolean | undefined): void {
  if (!/\.html?$/i.test(file)) {
    throw new InputError(`--html takes the page's name, such as report.html, but got ${file}.`);
  }
  const { layers, inputShape } = layerCosts(location);
  const curves = readCurves(location, layers);
  if (curves.brokenLines.length > 0) warn(describeBrokenLines(curves));
  const page = renderPage(path.basename(path.resolve(location)), layers, inputShape, curves);
  writeAtomically(file, (draft) => fs.writeFileSync(draft, page));
  report(
    json,
    { page: file, inputShape, layers, brokenLogLines: curves.brokenLines.length },
    () => `Wrote ${file}.`,
  );
}

function printTable(location: string, json: boolean | undefined): void {
  const tensors = storedTensors(location);
  const layers = storedLayers(tensors);
  const parameters = sum(layers.map((layer) => layer.parameters));
  const zeros = sum(layers.map((layer) => layer.zeros));
  const sparsity = zeros / Math.max(1, parameters);
  const bytes = sum([...tensors.values()].map(({ shape, dtype }) => product(shape) * bytesPerElement(dtype)));
  const rows = [
    ['weight', 'shape', 'dtype', 'parameters', 'sparsity'],
    ...layers.map((layer) => [
      layer.name,
      layer.shape.join('x'),
      layer.dtype,
      layer.parameters.toLocaleString('en'),
      percent(layer.sparsity),
    ]),
    ['all weights', '', '', parameters.toLocaleString('en'), percent(sparsity)],
  ];
  report(
    json,
    { layers, parameters, zeros, sparsity, bytes },
    () => `${table(rows, 3)}\n\n${tensors.size} tensors, ${kilobytes(bytes)}.`,
  );
}

/** Adds `inspect`. */
export function addInspect(program: Command): void {
  program
    .command('inspect [path]')
    .usage('<path> [options]')
    .description("show each layer's size and sparsity in a checkpoint, a weights file or a TorchScript file")
    .option(
      '--html [file]',
      "also write a page with each layer's size and work, and the curves of its training (default: report.html)",
    )
    .option('--output-dir <folder>', 'write that page into this folder')
    .option('--json', 'print JSON')
    .action(async (given: string | undefined, { html, outputDir, json }: Flags) => {
      // In `inspect --html PATH`, the flag has taken the path.
      const location = given ?? html;
      const page = given === undefined ? true : html;
      if (typeof location !== 'string') {
        throw new InputError('Say what to inspect: sparsetorch inspect PATH.');
      }
      await setUp();
      const file = outputPath(outputDir, page === true ? PAGE : page, PAGE);
      if (file) writePage(location, file, json);
      else printTable(location, json);
    });
}
