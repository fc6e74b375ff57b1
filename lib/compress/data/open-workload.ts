import fs from 'node:fs';
import path from 'node:path';
import { quantizersIn } from '../../algorithms/quantization/fake-quantize.js';
import { InputError, warn } from '../../common/errors.js';
import { isDirectory } from '../../common/files.js';
import { Checkpoint } from '../../formats/checkpoint.js';
import { fetchModel } from '../../hub/locate.js';
import { loadForServing } from '../../inference/runner.js';
import { isRuntimeModel } from '../../inference/runtime-locations.js';
import { isDecoderAt } from '../../models/decoders/load.js';
import { firstTierOf } from '../../models/encoders/first-tier.js';
import { checkpointOfImportedEncoder } from '../../inference/imported-encoder.js';
import { hasModuleList } from '../../models/encoders/sentence-folder.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { fromPretrained } from '../../models/pretrained.js';
import { canEncode } from '../../models/registry.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { chooseTask } from '../../runtime/runner.js';
import { CERTAINTY, certaintyIn } from '../../runtime/tasks/certainty.js';
import { canonicalTask, servedTaskOf, type TextTask } from '../../runtime/tasks/registry.js';
import type { Settings } from '../options.js';
import { arrayWorkload } from './array-workload.js';
import { markForQueries } from './queries-only.js';
import type { EarlierSplit } from './split.js';
import { textWorkload } from './text-workload.js';
import type { Workload } from './workload.js';

async function load({ model, task, archKey }: Settings): Promise<{ model: Module; task?: TextTask }> {
  const wanted = (): TextTask | undefined => (task === undefined ? undefined : canonicalTask(task));
  if (typeof model !== 'string') {
    const chosen =
      abilitiesOf(model).encoder &&
      chooseTask(servedTaskOf(provenanceOf(model).config ?? {}), 'The model', wanted());
    return { model: model.clone(), task: chosen?.task };
  }
  const location = await fetchModel(model);
  if (isRuntimeModel(location)) {
    throw new InputError(
      `${model} is an export, which cannot be trained. Give the checkpoint that it came from.`,
    );
  }
  const generates =
    task === 'text-generation' || (task === undefined && isDecoderAt(location) && !hasModuleList(location));
  const isStored = isDirectory(location) && !generates;
  const checkpoint =
    checkpointOfImportedEncoder(location) ?? (isStored ? new Checkpoint(location) : undefined);
  if (!checkpoint || !canEncode(checkpoint.config)) return { model: fromPretrained(location, { archKey }) };
  const loaded = loadForServing(checkpoint, model, wanted());
  return { model: loaded.model, task: loaded.chosen.task };
}

/** A profile of logits is true only of the very model that it was measured on. */
function dropProfile(model: Module): void {
  const provenance = provenanceOf(model);
  const { profile, ...rest } = certaintyIn(provenance.config ?? {}) ?? {};
  if (!profile) return;
  provenance.config = { ...provenance.config, [CERTAINTY.key]: rest };
  warn(
    'the result will mark fewer strange inputs as unsure than this model does. To keep that, run learn with --max-size or --keep.',
  );
}

/** Loads a copy of the model, in eval mode on the CPU. `task` is set for a text encoder. */
export async function openModel(settings: Settings): Promise<{ model: Module; task?: TextTask }> {
  const { model, task } = await load(settings);
  if (quantizersIn(model).length > 0) {
    throw new InputError('The model is quantized already. Compress the float model that it came from.');
  }
  if (firstTierOf(model)) {
    throw new InputError(
      'The model is a cascade that compress made. Compress the model that it came from, with the same --output-dir.',
    );
  }
  dropProfile(model);
  if (settings.only) markForQueries(model, task, settings);
  model.eval().to('cpu');
  return { model, task };
}

/** The settings without validation data that is the data itself, which is then split. */
function withOneSource(settings: Settings): Settings {
  const { data, validationData } = settings;
  const placeOf = (source: unknown): unknown =>
    typeof source === 'string' && fs.existsSync(source) ? path.resolve(source) : source;
  return placeOf(data) === placeOf(validationData) ? { ...settings, validationData: undefined } : settings;
}

/** Reads a model's data. Whatever is wrong with it shows here. */
export async function openWorkload(
  model: Module,
  task: TextTask | undefined,
  given: Settings,
  earlier: EarlierSplit,
): Promise<Workload> {
  // Version 1 took one file for two, and its searches must find their examples again.
  const isKept = earlier === 'version 1' || earlier?.isTainted !== undefined;
  const settings = isKept ? given : withOneSource(given);
  const workload = await (task
    ? textWorkload(model as TextModel, task, settings, earlier)
    : arrayWorkload(model, settings, earlier));
  if (settings !== given) workload.notes.push('the validation data is the data itself, so it is split');
  return workload;
}
