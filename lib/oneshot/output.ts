// What a one-shot run writes and reports.
import { createHash } from 'node:crypto';
import { countZeros } from '../algorithms/pruning/masks.js';
import type { Quantizable } from '../algorithms/quantization/attach.js';
import { FakeQuantize } from '../algorithms/quantization/fake-quantize.js';
import { product, sum } from '../common/numbers.js';
import { FILES, FORMAT_VERSION } from '../formats/checkpoint.js';
import { compressedTensors, describeCompression, takesBitmask } from '../formats/compressed-tensors/write.js';
import { hasClass } from '../match/modules.js';
import { heritageOf } from '../nn/heritage.js';
import { splitName } from '../nn/names.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import { bytesPerElement } from '../tensor/dtype.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { type BlockReport, Draft } from './draft.js';
import { dtypeIn, type Job, type Named, type OneshotResult } from './job.js';

/** Below this, a bitmask saves an 8-bit weight too little. */
const LEAST_BITMASK_SPARSITY = 0.25;

/** What is stored of these modules, and how sparse they are. */
export function collect(job: Job, modules: Named): { tensors: Record<string, Tensor>; report: BlockReport } {
  const report: BlockReport = { weights: 0, zeros: 0, sparseLayers: [] };
  const firstNames = new Set(job.model.namedParameters().map(([name]) => name));
  const tensors: Record<string, Tensor> = {};
  for (const [name, layer] of modules.filter(([, module]) => !(module instanceof FakeQuantize))) {
    const isTied =
      layer.weight && !layer.weight_fake_quant && !firstNames.has(`${name}.weight`) && name !== '';
    const weight = hasClass(layer, /^Linear$/) && name !== 'lm_head' && !isTied ? layer.weight : undefined;
    const zeros = weight ? countZeros(weight) : 0;
    const isSparse =
      job.sparseBitmask !== false &&
      takesBitmask(layer) &&
      zeros >= LEAST_BITMASK_SPARSITY * (weight?.numel() ?? Infinity);
    report.weights = report.weights + (weight?.numel() ?? 0);
    report.zeros = report.zeros + zeros;
    if (isSparse) report.sparseLayers.push(name);
    if (job.outputDir !== undefined) {
      Object.assign(
        tensors,
        untracked(() => compressedTensors(name, layer, isSparse, (key) => dtypeIn(job, key))),
      );
    }
    if (isTied) Reflect.deleteProperty(tensors, `${name}.weight`);
  }
  return { tensors, report };
}

/** The folder to fill, for a job that writes one. `identity` tells its model and data from another run's. */
export function openDraft(job: Job, blockCount: number, identity: unknown): Draft | undefined {
  if (job.outputDir === undefined) return undefined;
  const state = new Map(job.model.namedParameters());
  const bytes = [...state].map(([name, { shape }]) => {
    const layer: Quantizable = job.model.getSubmodule(splitName(name)[0]);
    const bits = layer.weight_fake_quant?.args.numBits;
    return product(shape) * (bits && shape.length > 1 ? (bits + 2) / 8 : bytesPerElement(dtypeIn(job, name)));
  });
  return new Draft(
    job.outputDir,
    createHash('sha256')
      .update(JSON.stringify([job.manager.toYaml(), job.sparseBitmask, identity]))
      .digest('hex'),
    blockCount,
    sum(bytes),
  );
}

/** The model's earlier stages and this job's, as one recipe. */
export function wholeRecipe({ model, manager }: Job): string {
  const { recipe: earlier } = heritageOf(model);
  return (
    earlier === undefined
      ? manager
      : ScheduledModifierManager.composeStaged(ScheduledModifierManager.fromYaml(earlier), manager)
  ).toYaml();
}

/** Writes the config and the recipe, publishes the draft, and sums the reports up. */
export function conclude(
  job: Job,
  reports: BlockReport[],
  draft: Draft | undefined,
  recipe: string,
): OneshotResult {
  const sparsity =
    sum(reports.map(({ zeros }) => zeros)) / Math.max(1, sum(reports.map(({ weights }) => weights)));
  const names = reports.flatMap(({ sparseLayers }) => sparseLayers);
  const heritage = heritageOf(job.model);
  heritage.recipe = recipe;
  const json = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;
  const bytes = draft?.publish({
    ...heritage.files,
    [FILES.config]: json({
      ...heritage.config,
      quantization_config: describeCompression(job.model, { names, sparsity }),
    }),
    [FILES.manifest]: json({ format_version: FORMAT_VERSION, structure: {}, metadata: {} }),
    [FILES.recipe]: recipe,
  });
  return { finished: true, sparsity, bytes, usesBitmask: names.length > 0 };
}
