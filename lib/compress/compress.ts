// From a model and its data to the fastest model that keeps its accuracy.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { dynamicQuantizationOf } from '../algorithms/quantization/dynamic.js';
import { InputError, messageOf } from '../common/errors.js';
import { present } from '../common/objects.js';
import { formatDuration } from '../common/progress.js';
import { NoRuntimeStepError } from '../compiler/whole-program.js';
import { exportAsOnnx } from '../deployment/onnx.js';
import { storedTokenizerOf } from '../deployment/runtime.js';
import { join, type ProcessGroup } from '../distributed/process-group.js';
import type { CausalLM } from '../models/decoders/causal-lm.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { checkDevice } from '../tensor/device.js';
import { manualSeed } from '../tensor/random.js';
import { untracked } from '../tensor/scope.js';
import type { Move } from './candidate.js';
import { openModel, openWorkload } from './data/open-workload.js';
import type { Workload } from './data/workload.js';
import { Distiller } from './distiller.js';
import { compressLanguageModel } from './language/search.js';
import { type CompressOptions, type Settings, settingsOf } from './options.js';
import { ProgressLog } from './report/progress-log.js';
import { recipeOf } from './report/recipe.js';
import type { CompressReport } from './report/report.js';
import { judge } from './report/verdict.js';
import { OUTPUTS, ResultFolder, writeReport } from './result-folder.js';
import { Search } from './search.js';
import { serve } from './served.js';
import { TECHNIQUES } from './techniques/all.js';
import { thinnableGroups } from './techniques/thinning.js';

const INFLATION =
  'the examples that judge come from the data. If the model was trained on them, its score is inflated and the ' +
  'result looks worse beside it than it is, so the search stops early. Pass --validation-file with examples that it has not seen';
/** The ONNX export takes about this many times as long as writing a result. */
const EXPORT_FACTOR = 3;

const isText = (model: Module): boolean => abilitiesOf(model).encoder !== undefined;

/** Tells an earlier run of the same job from any other. More time does not make it another. */
function fingerprintOf({ model, fingerprint }: Workload, { keep, seed }: Settings): string {
  const sums = untracked(() =>
    model.parameters().map((parameter) => parameter.flatten().slice(0, 0, 64).tolist()),
  );
  return createHash('md5')
    .update(JSON.stringify([sums, fingerprint, keep, seed]))
    .digest('hex');
}

/** Why the runtime cannot run the model, if it cannot. Text models have no other engine here. */
async function runtimeRefusal(workload: Workload): Promise<string | undefined> {
  if (isText(workload.model)) return undefined;
  try {
    await (await serve(workload.model, workload.sample)).executor?.close();
    return undefined;
  } catch (error) {
    if (error instanceof NoRuntimeStepError) return error.problem;
    if (error instanceof InputError) return error.message;
    throw error;
  }
}

function notesOn(workload: Workload, refusal: string | undefined): string[] {
  const notes = [...workload.notes];
  if (workload.isHeldOut && workload.hasLabels) notes.push(INFLATION);
  if (refusal) {
    notes.push(
      `${refusal}. So it is timed in libtorch and stays in float, and the result is checkpoint/ and onnx/`,
    );
  }
  if (thinnableGroups(workload.model, workload).length === 0) {
    notes.push('no heads, columns or channels of this model can be removed');
  }
  return notes;
}

/** Returns a note if that failed: the result stands without it. */
async function writeOnnx(model: Module, { sample }: Workload, folder: string): Promise<string[]> {
  try {
    await exportAsOnnx(model, folder, {
      sample,
      int8: isText(model) && dynamicQuantizationOf(model) !== undefined,
    });
    return [];
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    fs.rmSync(folder, { recursive: true, force: true });
    return [`there is no ONNX file: ${messageOf(error).replace(/\.$/, '')}`];
  }
}

/** The first rank's work. */
async function lead(
  settings: Settings,
  workload: Workload,
  folder: ResultFolder,
  group: ProcessGroup,
  start: number,
): Promise<CompressReport> {
  const { keep, signal } = settings;
  const log = new ProgressLog(settings.progress ?? true);
  const refusal = await runtimeRefusal(workload);
  const notes = notesOn(workload, refusal);
  const publishing = {
    sample: refusal ? undefined : workload.sample,
    tokenizer: storedTokenizerOf(
      workload.model,
      typeof settings.model === 'string' ? settings.model : undefined,
    ),
    recipeOf: (moves: Move[]): string => recipeOf(workload, moves),
  };
  const unlock = await folder.claim(
    fingerprintOf(workload, settings),
    settings.overwriteOutputDir ?? false,
    publishing,
    () => log.say(`Waiting for another run that writes to ${folder.root}`),
  );
  const { secondsUsed } = folder;
  const distiller = new Distiller(
    workload,
    group,
    settings.device ?? 'cpu',
    settings.seed + folder.candidates.length,
  );
  try {
    log.plan(workload, settings, distiller, notes);
    if (secondsUsed > 0) {
      log.say(`Going on from an earlier run, which used ${formatDuration(secondsUsed)}`);
    }
    const elapsed = (): number => secondsUsed + (performance.now() - start) / 1000;
    // The verdict evaluates two models, and times them.
    const verdictSeconds = (): number =>
      1.2 + (2 * workload.final.answerCount) / (folder.candidates.at(0)?.throughput ?? Infinity);
    const allowance = (): number =>
      settings.seconds - verdictSeconds() - EXPORT_FACTOR * folder.publishSeconds;
    const search = new Search({
      workload,
      techniques: TECHNIQUES,
      distiller,
      folder,
      log,
      keep,
      signal,
      elapsed,
      allowance,
      inRuntime: !refusal,
    });
    const { model, candidate } = await search.run();
    distiller.dismiss();

    const judged = await judge(workload, model, folder.runtimeBytes);
    notes.push(...(await writeOnnx(model, workload, folder.file(OUTPUTS.onnx))));
    const { task, metric, trainingExamples: training, choosing, final } = workload;
    const report: CompressReport = {
      outputDir: folder.root,
      task,
      metric,
      keep,
      finished: !signal?.aborted,
      seconds: elapsed(),
      examples: { training, choosing: choosing.length, final: final.length },
      meetsBudget: judged.kept.share >= keep,
      isOriginal: candidate.moves.length === 0,
      ...judged,
      candidates: [...folder.candidates],
      chosen: folder.candidates.indexOf(candidate),
      notes,
    };
    writeReport(report);
    return report;
  } finally {
    await unlock();
  }
}

/** `compress`, with its time counted from `start`, on the clock of `performance.now`. */
export async function compressFrom(start: number, options: CompressOptions): Promise<CompressReport> {
  const settings = settingsOf(options);
  checkDevice(settings.device);
  const group = join();
  const folder = new ResultFolder(settings.outputDir);
  if (group.rank === 0) folder.check(settings.overwriteOutputDir ?? false);
  const { model, task } = await openModel(settings);
  if (abilitiesOf(model).staging) {
    const own = group.rank === 0 ? await compressLanguageModel(model as CausalLM, settings, start) : null;
    return present(group.gather(own)[0]);
  }
  const workload = await openWorkload(model, task, settings);
  manualSeed(settings.seed);
  if (group.rank === 0) return group.gather(await lead(settings, workload, folder, group, start))[0];
  await new Distiller(workload, group, settings.device ?? 'cpu', settings.seed).assist();
  return group.gather<CompressReport | null>(null)[0] as CompressReport;
}

/**
 * Finds the fastest model that keeps a share of the original's metric, within a time, and writes it to a folder that
 * `sparsetorch/runtime` runs. The same call goes on from where an earlier one was stopped. For a language model, it finds
 * the smallest GGUF file within a budget on perplexity.
 *
 * @example
 * ```ts
 * import { compress } from 'sparsetorch';
 *
 * const report = await compress({ model: 'my-model', data: 'examples.csv', time: '15m', outputDir: 'small' });
 * console.log(report.kept);
 * ```
 */
export function compress(options: CompressOptions): Promise<CompressReport> {
  return compressFrom(performance.now(), options);
}
