// What a one-shot run writes and reports.
import { createHash } from 'node:crypto';
import { countZeros } from '../algorithms/pruning/masks.js';
import type { Quantizable } from '../algorithms/quantization/attach.js';
import { FakeQuantize } from '../algorithms/quantization/fake-quantize.js';
import { GgmlQuantizer } from '../algorithms/quantization/ggml-quantizer.js';
import { product, sum } from '../common/numbers.js';
import { FILES, FORMAT_VERSION } from '../formats/checkpoint.js';
import { isStoredWhole } from '../formats/compressed-tensors/scheme.js';
import { compressedTensors, describeCompression, takesBitmask } from '../formats/compressed-tensors/write.js';
import { configText } from '../formats/config-text.js';
import { blocksKey } from '../formats/ggml-blocks.js';
import { toStoredForm } from '../formats/stored-form.js';
import { hasClass } from '../match/modules.js';
import { abilitiesOf } from '../nn/abilities.js';
import { splitName } from '../nn/names.js';
import { Parameter } from '../nn/parameter.js';
import { provenanceOf } from '../nn/provenance.js';
import type { Config } from '../runtime/format/config.js';
import { bytesPerElement } from '../tensor/dtype.js';
import { tidy, untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { readableRecipeOf, wholeRecipe as joinedRecipe } from '../training/training-state.js';
import { type BlockReport, type Collected, Draft } from './draft.js';
import { dtypeIn, type Job, type Named, type OneshotResult, untouchedTable } from './job.js';

/** Below this, a bitmask saves an 8-bit weight too little. */
const LEAST_BITMASK_SPARSITY = 0.25;

/** A layer's weight in llama.cpp's blocks: as the recipe rounded it, or as it came if it is unchanged. */
function blocksOf(
  job: Job,
  name: string,
  { weight, weight_fake_quant: quantizer }: Quantizable,
): Record<string, Tensor> {
  if (weight && quantizer instanceof GgmlQuantizer) {
    return { [blocksKey(name, quantizer.type)]: quantizer.packed(weight) };
  }
  const stored = job.weights?.get(name);
  if (!weight || quantizer || !stored?.blocks || !tidy(() => stored.read().equal(weight))) return {};
  return { [blocksKey(name, stored.blocks.type)]: stored.blocks.read() };
}

/** What is stored of these modules, and how sparse they are. */
export function collect(job: Job, modules: Named): Collected {
  const collected: Collected = {
    tensors: {},
    blocks: {},
    report: { weights: 0, zeros: 0, sparseLayers: [] },
  };
  const { tensors, blocks, report } = collected;
  const { embedding, head } = job.sharedTable ?? {};
  const firstNames = new Set(job.model.namedParameters().map(([name]) => name));
  for (const [name, layer] of modules.filter(
    ([own, module]) => !(module instanceof FakeQuantize) && own !== embedding,
  )) {
    const isTied =
      layer.weight instanceof Parameter &&
      !layer.weight_fake_quant &&
      !firstNames.has(`${name}.weight`) &&
      name !== '';
    const weight =
      hasClass(layer, /^Linear$/) && name !== 'lm_head' && !isTied && !abilitiesOf(layer).isRouter
        ? layer.weight
        : undefined;
    const zeros = weight ? countZeros(weight) : 0;
    const isSparse =
      job.sparseBitmask === true &&
      takesBitmask(layer) &&
      zeros >= LEAST_BITMASK_SPARSITY * (weight?.numel() ?? Infinity);
    report.weights = report.weights + (weight?.numel() ?? 0);
    report.zeros = report.zeros + zeros;
    if (isSparse) report.sparseLayers.push(name);
    if (job.outputDir === undefined) continue;
    const table = untouchedTable(job, name, layer);
    if (table) {
      tensors[`${name}.weight`] = table;
      continue;
    }
    const storedName = name === head && embedding ? embedding : name;
    Object.assign(
      tensors,
      untracked(() =>
        toStoredForm(
          job.model,
          compressedTensors(storedName, layer, isSparse, (key) => dtypeIn(job, key)),
        ),
      ),
    );
    if (isTied) {
      Reflect.deleteProperty(tensors, `${name}.weight`);
    } else {
      Object.assign(
        blocks,
        untracked(() => blocksOf(job, `${storedName}.weight`, layer)),
      );
    }
  }
  return collected;
}

/** The folder to fill, for a job that writes one. `identity` tells its model and data from another run's. */
export function openDraft(job: Job, blockCount: number, identity: unknown): Draft | undefined {
  if (job.outputDir === undefined) return undefined;
  const state = new Map(job.model.namedParameters());
  const bytes = [...state].map(([name, { shape }]) => {
    const layer: Quantizable = job.model.getSubmodule(splitName(name)[0]);
    const bits = (layer.weight_fake_quant?.args.numBits ?? 0) + (isStoredWhole(layer) ? 32 : 0);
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
  return joinedRecipe(readableRecipeOf(model), manager) ?? manager.toYaml();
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
  const provenance = provenanceOf(job.model);
  provenance.recipe = recipe;
  const json = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;
  const config: Partial<Config> = {
    ...provenance.config,
    quantization_config: describeCompression(job.model, { names, sparsity }),
  };
  // A narrower type would round these weights again.
  if (job.model.modules().some(isStoredWhole)) {
    for (const key of ['dtype', 'torch_dtype']) if (key in config) config[key] = 'float32';
  }
  const bytes = draft?.publish({
    ...provenance.files,
    [FILES.config]: configText(config, provenance.floatKeys),
    [FILES.manifest]: json({ format_version: FORMAT_VERSION, structure: {}, metadata: {} }),
    [FILES.recipe]: recipe,
  });
  return { finished: true, sparsity, bytes, usesBitmask: names.length > 0 };
}
