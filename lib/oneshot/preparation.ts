// What a one-shot run does to a model before it reads any weight.
import { isRotated } from '../algorithms/calibration/online-rotation.js';
import { resolveArgs } from '../algorithms/quantization/args.js';
import { layersOf, type Quantizable } from '../algorithms/quantization/attach.js';
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { InputError, memberOf, warn } from '../common/errors.js';
import type { CompressedCheckpoint } from '../formats/compressed-tensors/read.js';
import {
  formatOf,
  isStoredWhole,
  type LayerScheme,
  schemeOf,
  whyUnstorable,
} from '../formats/compressed-tensors/scheme.js';
import { hasClass } from '../match/modules.js';
import { ConfigGroups } from '../modifiers/quantization/config-groups.js';
import { abilitiesOf, type Staging } from '../nn/abilities.js';
import { Parameter } from '../nn/parameter.js';
import { provenanceOf } from '../nn/provenance.js';
import type { BlockwiseModifier } from '../schedule/blockwise.js';
import { dtypeIn, type Job } from './job.js';

function groupsOf(modifier: BlockwiseModifier): ConfigGroups | undefined {
  const groups = memberOf(modifier, 'schemes');
  return groups instanceof ConfigGroups ? groups : undefined;
}

/** Compressing one use of a tied weight must not change the other; but llama.cpp reads one rounded table for both. */
function settleTie(job: Job, { embedding, head }: Staging): void {
  const { model, modifiers, weights } = job;
  const table: Quantizable = model.getSubmodule(embedding);
  const output: Quantizable = model.getSubmodule(head);
  if (!output.weight || output.weight !== table.weight) return;
  const changing = modifiers.filter(
    (modifier) => modifier.changes(head, output) || modifier.changes(embedding, table),
  );
  if (changing.length === 0) return;
  const staysTied =
    changing.every(groupsOf) &&
    [table, output].every((layer) => !layer.weight_fake_quant || isStoredWhole(layer));
  if (staysTied && !output.weight_fake_quant) return;
  const stored = weights?.get(`${embedding}.weight`);
  if (stored) weights?.set(`${head}.weight`, stored);
  if (staysTied) {
    delete table.weight_fake_quant;
    job.sharedTable = { embedding, head };
  } else {
    output.weight = new Parameter(output.weight.detach().clone());
    provenanceOf(model).config = { ...provenanceOf(model).config, tie_word_embeddings: false };
  }
}

/** Layers that came quantized stay so, unless the recipe gives them a scheme. */
function inheritQuantizers({ model }: Job, compressed: CompressedCheckpoint): void {
  const own = new Set(quantizersIn(model));
  const isQueryTap = (layer: Quantizable): boolean =>
    hasClass(layer, /^AttentionTap$/) && !hasClass(layer, /^CacheTap$/);
  compressed.attachQuantizers(
    (layer) =>
      !layer.isQuantizer && !isQueryTap(layer) && !layer.children().some((child) => child.isQuantizer),
  );
  if (compressed.quantizesQueries) {
    warn("the checkpoint's scales for attention's queries are left out, so the result has those in float.");
  }
  for (const quantizer of quantizersIn(model)) quantizer.isInherited = !own.has(quantizer);
}

function checkStorable({ model, modifiers }: Job): void {
  for (const [name, layer] of layersOf(model)) {
    const reason = whyUnstorable(layer);
    if (reason) {
      throw new InputError(
        `The compressed-tensors format cannot hold ${name} as the recipe quantizes it: ${reason}.`,
      );
    }
  }
  for (const { scheme, format, targets } of modifiers.flatMap(
    (modifier) => groupsOf(modifier)?.groups ?? [],
  )) {
    const [weight, input] = [scheme.weight, scheme.input].map((options) =>
      options ? resolveArgs(options) : undefined,
    );
    const written = formatOf({ weight, input });
    if (format !== undefined && format !== written) {
      throw new InputError(
        `The group for ${targets.join(', ')} asks for the format '${format}', but its scheme is stored as '${written}'. Remove 'format'.`,
      );
    }
  }
}

function warnOfReaders({ model }: Job): void {
  const layers = layersOf(model);
  if (layers.some(([, layer]) => isStoredWhole(layer) && !layer.weight_fake_quant?.args.ggmlType)) {
    warn(
      'transformers packs no Conv1D, so the rounded weights are stored as floats. For a smaller file, choose Q4_0 or another scheme of GGUF.',
    );
  }
  const isPlainlyPacked = (scheme: LayerScheme): boolean =>
    !scheme.weight || (formatOf(scheme) === 'pack-quantized' && scheme.weight.symmetric);
  if (layers.some(([name, layer]) => name.includes('.experts.') && !isPlainlyPacked(schemeOf(layer)))) {
    warn(
      'transformers 5 joins the experts, and refuses or misreads them in this scheme. For it, choose W4A16 or W8A16.',
    );
  }
  if (layers.some(([, layer]) => isRotated(layer))) {
    warn(
      'the result rotates its activations as it runs, which transformers and llama.cpp do not do. For those, use SpinQuantModifier.',
    );
  }
}

/** Attaches the quantizers, and refuses what could not be written. */
export function prepare(job: Job, compressed: CompressedCheckpoint | undefined): void {
  const { model, modifiers, outputDir } = job;
  const { staging } = abilitiesOf(model);
  for (const modifier of modifiers) modifier.prepare(model);
  if (staging) settleTie(job, staging);
  if (compressed) inheritQuantizers(job, compressed);
  for (const quantizer of quantizersIn(model)) quantizer.scalePrecision = dtypeIn(job, '');
  if (outputDir === undefined) return;
  checkStorable(job);
  warnOfReaders(job);
}
