import type { Command } from 'commander';
import { isDirectory } from '../common/files.js';
import { product, sum } from '../common/numbers.js';
import { Checkpoint } from '../formats/checkpoint.js';
import type { StoredTensors } from '../formats/safetensors.js';
import { isTorchScript, load as loadScript } from '../jit/script-model.js';
import { countZeros } from '../pruning/masks.js';
import { setUp } from '../setup/setup.js';
import { bytesPerElement } from '../tensor/dtype.js';
import { tidy } from '../tensor/scope.js';
import { kilobytes, percent, report, table } from './output.js';

function storedTensors(location: string): StoredTensors {
  if (isDirectory(location) || !isTorchScript(location)) return new Checkpoint(location).weights.tensors;
  return new Map(
    loadScript(location)
      .namedState()
      .map(([name, tensor]) => [name, { dtype: tensor.dtype, shape: tensor.shape, read: () => tensor }]),
  );
}

export function addInspect(program: Command): void {
  program
    .command('inspect <path>')
    .description("show each layer's size and sparsity in a checkpoint, a weights file or a TorchScript file")
    .option('--json', 'print JSON')
    .action(async (location: string, { json }: { json?: boolean }) => {
      await setUp();
      const tensors = [...storedTensors(location)];
      const layers = tensors
        .filter(([name, { shape }]) => shape.length >= 2 && /weight$/.test(name))
        .map(([name, stored]) => {
          const [parameters, zeros] = [product(stored.shape), tidy(() => countZeros(stored.read()))];
          return {
            name,
            shape: stored.shape,
            dtype: stored.dtype,
            parameters,
            zeros,
            sparsity: zeros / Math.max(1, parameters),
          };
        });
      const [parameters, zeros] = [
        sum(layers.map((layer) => layer.parameters)),
        sum(layers.map((layer) => layer.zeros)),
      ];
      const sparsity = zeros / Math.max(1, parameters);
      const bytes = sum(tensors.map(([, { shape, dtype }]) => product(shape) * bytesPerElement(dtype)));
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
        () => `${table(rows, 3)}\n\n${tensors.length} tensors, ${kilobytes(bytes)}.`,
      );
    });
}
