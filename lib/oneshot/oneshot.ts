import fs from 'node:fs';
import path from 'node:path';
import { checkText, describeValue, InputError, memberOf, warn } from '../common/errors.js';
import { checkPositiveInteger } from '../common/numbers.js';
import { checkOptions } from '../common/objects.js';
import { FILES, writeCheckpoint } from '../formats/checkpoint.js';
import { type LazyDecoder, openLazily } from '../models/decoders/load.js';
import { fromPretrained } from '../models/pretrained.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Inputs } from '../nn/inputs.js';
import { Module } from '../nn/module.js';
import { compressWhole, isBlockwise } from '../schedule/blockwise.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import { asTensor, rowsOf } from '../tensor/tensor.js';
import { calibrationTokens, withoutPadding } from './calibration-text.js';
import type { Job, OneshotOptions, OneshotResult } from './job.js';
import { collect, conclude, openDraft, wholeRecipe } from './output.js';
import { prepare } from './preparation.js';
import { compressInStages, rowOf } from './stages.js';

const OPTION_NAMES =
  'model recipe recipeArgs dataset textColumn datasetConfigName readOptions numCalibrationSamples maxSeqLength outputDir sparseBitmask signal progress'.split(
    ' ',
  );

function compressInMemory(job: Job, calibrationData: Inputs[] | undefined): OneshotResult {
  const { model, manager, modifiers, outputDir } = job;
  const recipe = wholeRecipe(job);
  if (modifiers.length === manager.modifiers.length) {
    const draft = openDraft(job, 1, Math.random());
    compressWhole(modifiers, { model, calibrationData }, true);
    const collected = collect(job, model.namedModules());
    draft?.finishBlock(collected, []);
    return conclude(job, [collected.report], draft, recipe);
  }
  // SparseML's modifiers build structure that only our own checkpoints hold.
  manager.apply(model, { calibrationData });
  if (outputDir !== undefined) writeCheckpoint(model, outputDir, { recipe });
  const { report } = collect({ ...job, outputDir: undefined, sparseBitmask: false }, model.namedModules());
  return {
    ...conclude(job, [report], undefined, recipe),
    bytes: outputDir === undefined ? undefined : fs.statSync(path.join(outputDir, FILES.weights)).size,
  };
}

function warnOfEarlierRounding(
  { model, modifiers }: Job,
  { weights, compressed }: LazyDecoder,
  source: string,
): void {
  const wasRounded = (name: string): boolean =>
    Boolean(weights.get(`${name}.weight`)?.blocks ?? compressed?.hasScales(name));
  if (
    model
      .namedModules()
      .some(
        ([name, module]) => wasRounded(name) && modifiers.some((modifier) => modifier.changes(name, module)),
      )
  ) {
    warn(`${source} is quantized already; the recipe starts from its rounded weights.`);
  }
}

/**
 * Compresses a model with no training, and writes it in the compressed-tensors format.
 *
 * @example
 * ```ts
 * import { oneshot } from 'sparsetorch';
 *
 * const recipe = 'modifiers: [!GPTQModifier { scheme: Q4_0, ignore: [lm_head] }]';
 * await oneshot({ model: 'my-llama', recipe, dataset: ['Text like your own.'], outputDir: 'rounded' });
 * ```
 */
export async function oneshot(options: OneshotOptions): Promise<OneshotResult> {
  checkOptions('oneshot', options, OPTION_NAMES);
  const { model: source, recipe, recipeArgs, dataset, textColumn } = options;
  if (options.outputDir !== undefined) checkText('outputDir', options.outputDir);
  if (dataset && typeof dataset !== 'string' && !memberOf(dataset, Symbol.iterator)) {
    throw new InputError(
      `dataset must be a data file, or a list of texts or batches, but got ${describeValue(dataset)}.`,
    );
  }
  if (!(source instanceof Module) && (typeof source !== 'string' || options.outputDir === undefined)) {
    throw new InputError("oneshot needs a model; or a model's path, and an outputDir.");
  }
  const manager =
    recipe instanceof ScheduledModifierManager
      ? recipe
      : ScheduledModifierManager.fromYaml(recipe, { recipeVariables: recipeArgs });
  const modifiers = manager.modifiers.filter(isBlockwise);
  const isAllBlockwise = modifiers.length === manager.modifiers.length;
  const lazy = typeof source === 'string' && isAllBlockwise ? openLazily(source) : undefined;
  const model = lazy?.model ?? (typeof source === 'string' ? fromPretrained<Module>(source) : source);
  const location = typeof source === 'string' ? source : 'The model';
  const job: Job = { ...options, model, weights: lazy?.weights, manager, modifiers };
  manager.checkAgainst(model);

  const wanting = modifiers.find((modifier) => modifier.needsData);
  if (wanting && dataset === undefined) {
    throw new InputError(`${wanting.type} needs calibration data. Pass a dataset.`);
  }
  const { maxTokens: limit = Infinity, staging, textInputs } = abilitiesOf(model);
  const limits = {
    ...options.readOptions,
    datasetConfigName: options.datasetConfigName,
    progress: options.progress,
    textColumn,
    numCalibrationSamples: checkPositiveInteger(
      'numCalibrationSamples',
      options.numCalibrationSamples ?? 512,
    ),
    maxSeqLength: Math.min(checkPositiveInteger('maxSeqLength', options.maxSeqLength ?? 2048), limit),
  };
  const isUsed = dataset !== undefined && (wanting !== undefined || !isAllBlockwise);
  const samples = typeof dataset === 'string' || !isUsed ? dataset : [...dataset];
  const sequences = isUsed
    ? await calibrationTokens(samples as string | unknown[], model, location, limits)
    : undefined;
  const batches = isUsed && !sequences ? (samples as Inputs[]) : undefined;
  const given = textInputs ? batches?.flatMap(withoutPadding) : batches;

  if (lazy) warnOfEarlierRounding(job, lazy, location);
  if (isAllBlockwise) prepare(job, lazy?.compressed);
  if (staging && isAllBlockwise) {
    const rows = given?.flatMap((inputs) =>
      rowsOf(asTensor(memberOf(inputs, 'input_ids') ?? memberOf(inputs, 'inputIds') ?? inputs)),
    );
    return compressInStages(job, staging, sequences ?? rows ?? [], lazy?.identity ?? Math.random());
  }
  return compressInMemory(job, given ?? sequences?.map((ids) => ({ input_ids: rowOf(ids) })));
}
