import fs from 'node:fs';
import path from 'node:path';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { Block } from '../algorithms/calibration/block.js';
import type { Quantizable } from '../algorithms/quantization/attach.js';
import { FakeQuantize, quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { checkText, describeValue, InputError, memberOf } from '../common/errors.js';
import { checkPositiveInteger } from '../common/numbers.js';
import { checkOptions } from '../common/objects.js';
import { Progress } from '../common/progress.js';
import { Tokenizer } from '../data/tokenizer.js';
import { FILES, writeCheckpoint } from '../formats/checkpoint.js';
import type { StoredTensors } from '../formats/safetensors.js';
import { openLazily } from '../models/decoders/load.js';
import { fromPretrained } from '../models/pretrained.js';
import { abilitiesOf, type Staging } from '../nn/abilities.js';
import { heritageOf } from '../nn/heritage.js';
import type { Inputs } from '../nn/inputs.js';
import { Module } from '../nn/module.js';
import { Parameter } from '../nn/parameter.js';
import { compressBlock, compressWhole, isBlockwise } from '../schedule/blockwise.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import { tensor } from '../tensor/create.js';
import { untracked } from '../tensor/scope.js';
import { sweepAll } from '../tensor/sweeper.js';
import { asTensor, rowsOf } from '../tensor/tensor.js';
import { calibrationTokens } from './calibration-text.js';
import { dtypeIn, type Job, type Named, type OneshotOptions, type OneshotResult } from './job.js';
import { collect, conclude, openDraft, wholeRecipe } from './output.js';

const OPTION_NAMES =
  'model recipe recipeArgs dataset textColumn datasetConfigName readOptions numCalibrationSamples maxSeqLength outputDir sparseBitmask signal progress'.split(
    ' ',
  );

/** Compressing one use of a tied weight must not change the other. */
function untie({ model, modifiers, weights }: Job, { embedding, head }: Staging): void {
  const table: Quantizable = model.getSubmodule(embedding);
  const output: Quantizable = model.getSubmodule(head);
  if (!output.weight || output.weight !== table.weight) return;
  if (!modifiers.some((modifier) => modifier.changes(head, output) || modifier.changes(embedding, table))) {
    return;
  }
  output.weight = new Parameter(output.weight.detach().clone());
  const stored = weights?.get(`${embedding}.weight`);
  if (stored) weights?.set(`${head}.weight`, stored);
  heritageOf(model).config = { ...heritageOf(model).config, tie_word_embeddings: false };
}

/** Reads these modules' weights into a model that is on the meta device. */
function readWeights(modules: Named, weights: StoredTensors): void {
  for (const [prefix, module] of modules) {
    for (const [key, parameter] of module.namedParameters({ recurse: false })) {
      const stored = weights.get(`${prefix}.${key}`);
      if (stored) untracked(() => parameter.become(stored.read().to('float32')));
    }
  }
}

function releaseWeights(modules: Named): void {
  for (const [, module] of modules) {
    for (const parameter of module.parameters({ recurse: false })) {
      untracked(() => parameter.become(parameter.detach().to('meta')));
    }
    if (module instanceof FakeQuantize) module.to('meta');
  }
  sweepAll();
}

async function compressInStages(
  job: Job,
  staging: Staging,
  sequences: number[][],
  identity: unknown,
): Promise<OneshotResult> {
  const model = job.model.eval();
  const { batches, stages } = staging.plan(sequences);
  const recipe = wholeRecipe(job);
  const draft = openDraft(job, stages.length, [identity, sequences]);
  const reports = draft?.reports ?? [];
  let activations =
    reports.length > 0 && draft
      ? draft.activations()
      : batches.map((batch) => tensor([batch], { dtype: 'int64' }));
  const bar = job.progress ? new Progress('compressing', stages.length, reports.length) : undefined;
  try {
    for (const { roots, run } of stages.slice(reports.length)) {
      if (job.signal?.aborted) return { finished: false, sparsity: NaN, usesBitmask: false };
      const modules = roots.flatMap((root) =>
        model
          .getSubmodule(root)
          .namedModules()
          .map(([name, module]): Named[number] => [name ? `${root}.${name}` : root, module]),
      );
      const isLast = roots.includes(staging.head);
      if (job.weights) readWeights(modules, job.weights);
      const inputs = activations;
      activations = untracked(() => {
        const block = new Block(
          model,
          modules,
          inputs.map((input, batch) => () => run(input, batch)),
          !isLast,
        );
        compressBlock(block, job.modifiers);
        const outputs = isLast ? [] : block.results().map(asTensor);
        const { tensors, report } = collect(job, modules);
        if (draft) draft.finishBlock(tensors, outputs, report);
        else reports.push(report);
        return outputs;
      });
      for (const input of inputs) input.dispose();
      if (job.weights) releaseWeights(modules);
      bar?.update(reports.length, roots[0]);
      await yieldToEventLoop();
    }
  } finally {
    bar?.stop();
  }
  return conclude(job, reports, draft, recipe);
}

function compressInMemory(job: Job, calibrationData: Inputs[] | undefined): OneshotResult {
  const { model, manager, modifiers, outputDir } = job;
  const recipe = wholeRecipe(job);
  if (modifiers.length === manager.modifiers.length) {
    const draft = openDraft(job, 1, Math.random());
    compressWhole(modifiers, { model, calibrationData });
    const { tensors, report } = collect(job, model.namedModules());
    draft?.finishBlock(tensors, [], report);
    return conclude(job, [report], draft, recipe);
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

/** Compresses a model with no training, and writes it in the compressed-tensors format. */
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
  const job: Job = { ...options, model, weights: lazy?.weights, manager, modifiers };
  manager.checkAgainst(model);

  const wanting = modifiers.find((modifier) => modifier.needsData);
  if (wanting && dataset === undefined) {
    throw new InputError(`${wanting.type} needs calibration data. Pass a dataset.`);
  }
  const { maxTokens: limit = Infinity, staging } = abilitiesOf(model);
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
  const tokenizer = (): Tokenizer =>
    Tokenizer.fromHeritage(heritageOf(model), typeof source === 'string' ? source : 'The model');
  const isUsed = dataset !== undefined && (wanting !== undefined || !isAllBlockwise);
  const tokens = isUsed ? await calibrationTokens(dataset, tokenizer, limits) : undefined;
  const sequences = tokens?.map((sequence) => sequence.map(({ id }) => id));
  const given = isUsed && !tokens ? [...(dataset as Iterable<Inputs>)] : undefined;

  if (isAllBlockwise) {
    if (staging) untie(job, staging);
    for (const modifier of modifiers) modifier.prepare(model);
    for (const quantizer of quantizersIn(model)) quantizer.scalePrecision = dtypeIn(job, '');
  }
  if (staging && isAllBlockwise) {
    const rows = given?.flatMap((inputs) => rowsOf(asTensor(memberOf(inputs, 'input_ids') ?? inputs)));
    return compressInStages(job, staging, sequences ?? rows ?? [], lazy?.identity ?? Math.random());
  }
  return compressInMemory(
    job,
    given ?? sequences?.map((ids) => ({ input_ids: tensor([ids], { dtype: 'int64' }) })),
  );
}
