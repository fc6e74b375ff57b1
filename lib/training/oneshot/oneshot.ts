import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { InputError } from '../../common/errors.js';
import { checkPositiveInteger, product, sum } from '../../common/numbers.js';
import { checkOptions } from '../../common/objects.js';
import { Progress } from '../../common/progress.js';
import { Tokenizer } from '../../data/tokenizer.js';
import { FILES, FORMAT_VERSION, writeCheckpoint } from '../../formats/checkpoint.js';
import { compressedTensors, describeCompression, takesBitmask } from '../../formats/compressed-tensors/write.js';
import { heritageOf } from '../../formats/heritage.js';
import type { StoredTensors } from '../../formats/safetensors.js';
import { hasClass } from '../../match/modules.js';
import { CausalLM } from '../../models/decoder/causal-lm.js';
import { openLazily } from '../../models/decoder/load.js';
import { fromPretrained } from '../../models/pretrained.js';
import { maxTokensOf } from '../../models/text/config.js';
import { TextModel } from '../../models/text/text-model.js';
import { ScheduledModifierManager } from '../../modifiers/manager.js';
import { type BlockwiseModifier, compressBlock, compressWhole, isBlockwise } from '../../modifiers/one-shot.js';
import type { Inputs } from '../../nn/inputs.js';
import { Module } from '../../nn/module.js';
import { Parameter } from '../../nn/parameter.js';
import { Block } from '../../oneshot/block.js';
import { countZeros } from '../../pruning/masks.js';
import type { Quantizable } from '../../quantization/attach.js';
import { FakeQuantize, quantizersIn } from '../../quantization/fake-quantize.js';
import type { RecipeVariables } from '../../recipe/variables.js';
import { tensor } from '../../tensor/create.js';
import { bytesPerElement, type DType } from '../../tensor/dtype.js';
import { sweepAll } from '../../tensor/sweeper.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type CalibrationDataset, calibrationTokens } from './calibration-text.js';
import { type BlockReport, Draft } from './draft.js';
import { decoderStages, materialize, packSequences } from './stages.js';

export interface OneshotOptions {
  /** A folder, `zoo:` stub or hub id, which is read a block at a time; or a model, which is changed in place. */
  model: string | Module;
  recipe: string | URL | ScheduledModifierManager;
  recipeArgs?: RecipeVariables;
  dataset?: CalibrationDataset;
  textColumn?: string;
  /** The first 512, by default. */
  numCalibrationSamples?: number;
  /** 2048 by default, or the model's limit. */
  maxSeqLength?: number;
  /** Optional for a model in memory. */
  outputDir?: string;
  /** False stores pruned weights whole, for readers that know no bitmasks. */
  sparseBitmask?: boolean;
  /** Stops after the current block. The same call later goes on from there. */
  signal?: AbortSignal;
  progress?: boolean;
}

export interface OneshotResult {
  /** False when `signal` stopped the run. */
  finished: boolean;
  /** Of the Linear layers' weights, but for the output layer's. */
  sparsity: number;
  /** Of the weights that were written. */
  bytes?: number;
  usesBitmask: boolean;
}

const OPTION_NAMES = 'model recipe recipeArgs dataset textColumn numCalibrationSamples maxSeqLength outputDir sparseBitmask signal progress'.split(' ');
/** Below this, a bitmask saves an 8-bit weight too little. */
const LEAST_BITMASK_SPARSITY = 0.25;

type Named = [string, Quantizable][];

interface Job extends Omit<OneshotOptions, 'model'> {
  model: Module;
  /** Where the weights are, for a model that is not in memory. */
  weights?: StoredTensors;
  manager: ScheduledModifierManager;
  modifiers: BlockwiseModifier[];
}

function dtypeIn({ weights, model }: Job, name: string): DType {
  return (weights?.get(name) ?? weights?.get('model.norm.weight') ?? model.parameters().at(0))?.dtype ?? 'float32';
}

/** Compressing one use of a tied weight must not change the other. */
function untie({ model, modifiers, weights }: Job): void {
  if (!(model instanceof CausalLM) || model.lm_head.weight !== model.model.embed_tokens.weight) return;
  if (!modifiers.some((modifier) => modifier.changes('lm_head', model.lm_head) || modifier.changes('model.embed_tokens', model.model.embed_tokens))) return;
  model.lm_head.weight = new Parameter(model.lm_head.weight.detach().clone());
  const stored = weights?.get('model.embed_tokens.weight');
  if (stored) weights?.set('lm_head.weight', stored);
  heritageOf(model).config = { ...heritageOf(model).config, tie_word_embeddings: false };
}

/** What is stored of these modules, and how sparse they are. */
function collect(job: Job, modules: Named): { tensors: Record<string, Tensor>; report: BlockReport } {
  const report: BlockReport = { weights: 0, zeros: 0, sparseLayers: [] };
  const firstNames = new Set(job.model.namedParameters().map(([name]) => name));
  const tensors: Record<string, Tensor> = {};
  for (const [name, layer] of modules.filter(([, module]) => !(module instanceof FakeQuantize))) {
    const isTied = layer.weight && !layer.weight_fake_quant && !firstNames.has(`${name}.weight`) && name !== '';
    const weight = hasClass(layer, /^Linear$/) && name !== 'lm_head' && !isTied ? layer.weight : undefined;
    const zeros = weight ? countZeros(weight) : 0;
    const isSparse = job.sparseBitmask !== false && takesBitmask(layer) && zeros >= LEAST_BITMASK_SPARSITY * (weight?.numel() ?? Infinity);
    [report.weights, report.zeros] = [report.weights + (weight?.numel() ?? 0), report.zeros + zeros];
    if (isSparse) report.sparseLayers.push(name);
    if (job.outputDir !== undefined) Object.assign(tensors, untracked(() => compressedTensors(name, layer, isSparse, (key) => dtypeIn(job, key))));
    if (isTied) Reflect.deleteProperty(tensors, `${name}.weight`);
  }
  return { tensors, report };
}

function openDraft(job: Job, blockCount: number, identity: unknown): Draft | undefined {
  if (job.outputDir === undefined) return undefined;
  const state = new Map(job.model.namedParameters());
  const bytes = [...state].map(([name, { shape }]) => {
    const bits = (job.model.getSubmodule(name.replace(/\.?[^.]*$/, '')) as Quantizable).weight_fake_quant?.args.numBits;
    return product(shape) * (bits && shape.length > 1 ? (bits + 2) / 8 : bytesPerElement(dtypeIn(job, name)));
  });
  return new Draft(job.outputDir, createHash('sha256').update(JSON.stringify([job.manager.toYaml(), job.sparseBitmask, identity])).digest('hex'), blockCount, sum(bytes));
}

function wholeRecipe({ model, manager }: Job): string {
  const { recipe: earlier } = heritageOf(model);
  return (earlier === undefined ? manager : ScheduledModifierManager.composeStaged(ScheduledModifierManager.fromYaml(earlier), manager)).toYaml();
}

function conclude(job: Job, reports: BlockReport[], draft: Draft | undefined, recipe: string): OneshotResult {
  const sparsity = sum(reports.map(({ zeros }) => zeros)) / Math.max(1, sum(reports.map(({ weights }) => weights)));
  const names = reports.flatMap(({ sparseLayers }) => sparseLayers);
  const heritage = heritageOf(job.model);
  heritage.recipe = recipe;
  const json = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;
  const bytes = draft?.publish({
    ...heritage.files,
    [FILES.config]: json({ ...heritage.config, quantization_config: describeCompression(job.model, { names, sparsity }) }),
    [FILES.manifest]: json({ format_version: FORMAT_VERSION, structure: {}, metadata: {} }),
    [FILES.recipe]: recipe,
  });
  return { finished: true, sparsity, bytes, usesBitmask: names.length > 0 };
}

async function compressDecoder(job: Job, model: CausalLM, sequences: number[][], identity: unknown): Promise<OneshotResult> {
  const batches = packSequences(sequences, model);
  const [stages, recipe] = [decoderStages(model, batches), wholeRecipe(job)];
  const draft = openDraft(job, stages.length, [identity, sequences]);
  const reports = draft?.reports ?? [];
  let activations = reports.length > 0 && draft ? draft.activations() : batches.map((batch) => tensor([batch.flat()], { dtype: 'int64' }));
  const bar = job.progress ? new Progress('compressing', stages.length, reports.length) : undefined;
  try {
    for (const { roots, run } of stages.slice(reports.length)) {
      if (job.signal?.aborted) return { finished: false, sparsity: NaN, usesBitmask: false };
      const modules = roots.flatMap((root) => model.getSubmodule(root).namedModules().map(([name, module]): Named[number] => [name ? `${root}.${name}` : root, module]));
      const isLast = roots.includes('lm_head');
      if (job.weights) materialize(modules, job.weights);
      const inputs = activations;
      activations = untracked(() => {
        const block = new Block(model, modules, inputs.map((input, batch) => () => run(input, batch)), !isLast);
        compressBlock(block, job.modifiers);
        const outputs = isLast ? [] : (block.results() as Tensor[]);
        const { tensors, report } = collect(job, modules);
        if (draft) draft.finishBlock(tensors, outputs, report);
        else reports.push(report);
        return outputs;
      });
      for (const input of inputs) input.dispose();
      if (job.weights) {
        materialize(modules, undefined);
        for (const [, module] of modules) if (module instanceof FakeQuantize) module.to('meta');
        sweepAll();
      }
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
  return { ...conclude(job, [report], undefined, recipe), bytes: outputDir === undefined ? undefined : fs.statSync(path.join(outputDir, FILES.weights)).size };
}

/** Compresses a model with no training, and writes it in the compressed-tensors format. */
export async function oneshot(options: OneshotOptions): Promise<OneshotResult> {
  checkOptions('oneshot', options, OPTION_NAMES);
  const { model: source, recipe, recipeArgs, dataset, textColumn } = options;
  if (!(source instanceof Module) && (typeof source !== 'string' || options.outputDir === undefined)) {
    throw new InputError("oneshot needs a model; or a model's path, and an outputDir.");
  }
  const manager = recipe instanceof ScheduledModifierManager ? recipe : ScheduledModifierManager.fromYaml(recipe, { recipeVariables: recipeArgs });
  const modifiers = manager.modifiers.filter(isBlockwise);
  const isAllBlockwise = modifiers.length === manager.modifiers.length;
  const lazy = typeof source === 'string' && isAllBlockwise ? openLazily(source) : undefined;
  const model = lazy?.model ?? (typeof source === 'string' ? fromPretrained<Module>(source) : source);
  const job: Job = { ...options, model, weights: lazy?.weights, manager, modifiers };
  manager.checkAgainst(model);

  const wanting = modifiers.find((modifier) => modifier.needsData);
  if (wanting && dataset === undefined) throw new InputError(`${wanting.type} needs calibration data. Pass a dataset.`);
  const limit = model instanceof CausalLM ? model.settings.max_position_embeddings : model instanceof TextModel ? maxTokensOf(model.config) : Infinity;
  const limits = {
    textColumn,
    numCalibrationSamples: checkPositiveInteger('numCalibrationSamples', options.numCalibrationSamples ?? 512),
    maxSeqLength: Math.min(checkPositiveInteger('maxSeqLength', options.maxSeqLength ?? 2048), limit),
  };
  const tokenizer = (): Tokenizer => Tokenizer.fromFiles(heritageOf(model).files, typeof source === 'string' ? source : 'The model');
  const isUsed = dataset !== undefined && (wanting !== undefined || !isAllBlockwise);
  const tokens = isUsed ? await calibrationTokens(dataset, tokenizer, limits) : undefined;
  const sequences = tokens?.map((sequence) => sequence.map(({ id }) => id));
  const given = isUsed && !tokens ? [...(dataset as Iterable<Inputs>)] : undefined;

  if (isAllBlockwise) {
    untie(job);
    for (const modifier of modifiers) modifier.prepare(model);
    for (const quantizer of quantizersIn(model)) quantizer.scalePrecision = dtypeIn(job, '');
  }
  if (model instanceof CausalLM && isAllBlockwise) {
    const rows = given?.flatMap((inputs) => ((inputs as { input_ids?: Tensor }).input_ids ?? (inputs as Tensor)).tolist() as number[][]);
    return compressDecoder(job, model.eval(), sequences ?? rows ?? [], lazy?.identity ?? Math.random());
  }
  return compressInMemory(job, given ?? sequences?.map((ids) => ({ input_ids: tensor([ids], { dtype: 'int64' }) })));
}
