// From a model and its data to the fastest model that keeps its accuracy.
import { createHash } from 'node:crypto';
import { InputError } from '../common/errors.js';
import { present } from '../common/objects.js';
import { formatDuration } from '../common/progress.js';
import { NoRuntimeStepError } from '../compiler/refusal.js';
import { storedTokenizerOf } from '../deployment/runtime.js';
import { join, type ProcessGroup } from '../distributed/process-group.js';
import type { CausalLM } from '../models/decoders/causal-lm.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import type { TextTask } from '../runtime/tasks/registry.js';
import type { StoredTokenizer } from '../runtime/tokenizer/description.js';
import { checkDevice } from '../tensor/device.js';
import { manualSeed } from '../tensor/random.js';
import { untracked } from '../tensor/scope.js';
import type { Move } from './candidate.js';
import { openModel, openWorkload } from './data/open-workload.js';
import type { Split } from './data/split.js';
import type { Workload } from './data/workload.js';
import { Distiller } from './distiller.js';
import { Examiner } from './examiner.js';
import { Goal } from './goal.js';
import { compressLanguageModel } from './language/search.js';
import { type CompressOptions, type Settings, settingsOf } from './options.js';
import { jobOf } from './report/job.js';
import { type OnnxOutcome, onnxSecondsFor, writeOnnx } from './report/onnx-form.js';
import { ProgressLog } from './report/progress-log.js';
import { recipeOf } from './report/recipe.js';
import type { CompressReport } from './report/report.js';
import { answeringSeconds, judge } from './report/verdict.js';
import { type JobIdentity, OUTPUTS, ResultFolder } from './result-folder.js';
import { search } from './search.js';
import { fileBytesOf, serve, type Served, whileServed } from './served.js';
import { thinnableGroups } from './techniques/thinning.js';

const INFLATION =
  'the examples that judge come from the data. If the model was trained on them, its score is inflated and the ' +
  'result looks worse beside it than it is, so the search stops early. Pass --validation-file with examples that it has not seen';
/** The ONNX export takes about this many times as long as writing a result. */
const EXPORT_FACTOR = 3;
/** Once a search is stopped or its time is over, a longer export is left for its next run. */
const LONGEST_LAST_EXPORT = 3;
/** Beside its answers, the verdict takes about this long. Together they may run over the time by this share. */
const VERDICT = { seconds: 1.2, overrun: 0.02 };

const isText = (model: Module): boolean => abilitiesOf(model).encoder !== undefined;

/** Tells an earlier run of the same job from any other. More time, or another goal, does not make it another. */
function identityOf({ model, fingerprint }: Workload, settings: Settings): JobIdentity {
  const { keep, keepClass, limits, cascade = true, seed } = settings;
  const sums = untracked(() =>
    model.parameters().map((parameter) => parameter.flatten().slice(0, 0, 64).tolist()),
  );
  return {
    fingerprintWith: (budget) =>
      createHash('md5')
        .update(JSON.stringify([sums, fingerprint, budget, seed]))
        .digest('hex'),
    keep,
    goal: JSON.stringify({ keep, keepClass, ...limits, cascade }),
    isBudgetAlone: limits === undefined,
  };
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
  if (workload.isHeldOut && workload.hasLabels && workload.split.use !== 'search') notes.push(INFLATION);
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

/** One run of a search, on the first rank. */
interface Run {
  settings: Settings;
  workload: Workload;
  folder: ResultFolder;
  group: ProcessGroup;
  log: ProgressLog;
  tokenizer: StoredTokenizer | undefined;
  /** On the clock of `performance.now`. */
  start: number;
}

async function searchAndJudge(run: Run, original: Served, notes: string[]): Promise<CompressReport> {
  const { settings, workload, folder, group, log, tokenizer, start } = run;
  const { keep, signal } = settings;
  const { secondsUsed } = folder;
  const distiller = new Distiller(
    workload,
    group,
    settings.device ?? 'cpu',
    settings.seed + folder.candidates.length,
  );
  log.plan(workload, settings, distiller, notes);
  if (secondsUsed > 0) log.say(`Going on from an earlier run, which used ${formatDuration(secondsUsed)}`);
  if (folder.isGoalNew) log.say('Going on from an earlier run, which had another goal');
  const examiner = await Examiner.open(workload, original, settings, folder.candidates.at(0), (served) =>
    fileBytesOf(served, workload.sample, tokenizer),
  );
  const elapsed = (): number => secondsUsed + (performance.now() - start) / 1000;
  const exportSeconds = (): number => EXPORT_FACTOR * folder.publishSeconds;
  const verdictSeconds = (): number => {
    const best = folder.candidates.findLast(({ meetsBudget }) => meetsBudget);
    const speedUp = best ? best.throughput / folder.candidates[0].throughput : 1;
    const forOnnx = onnxSecondsFor(workload, examiner, settings.seconds);
    return VERDICT.seconds + answeringSeconds(workload, examiner, speedUp) + forOnnx;
  };
  const student = await search({
    workload,
    goal: new Goal(settings),
    distiller,
    examiner,
    folder,
    log,
    signal,
    elapsed,
    allowance: () => settings.seconds - verdictSeconds() - exportSeconds(),
    inRuntime: original.executor !== undefined,
    allowsCascades: settings.cascade ?? true,
    savesCandidates: settings.saveCandidates ?? false,
    seed: settings.seed,
  });
  distiller.dismiss();

  const outcome = {
    workload,
    examiner,
    student,
    first: folder.candidates[0],
    runtimeBytes: folder.runtimeBytes,
  };
  // A run that only judges an earlier one's result has all of its time for that.
  const onlyJudges = secondsUsed > 0 && folder.secondsUsed === secondsUsed;
  const used = elapsed() - (onlyJudges ? secondsUsed : 0);
  const secondsLeft = (1 + VERDICT.overrun) * settings.seconds - used - VERDICT.seconds - exportSeconds();
  const { answered, ...judged } = await judge(outcome, settings, secondsLeft);
  const isLate = !onlyJudges && elapsed() + exportSeconds() > (1 + VERDICT.overrun) * settings.seconds;
  const { onnx, notes: exportNotes }: OnnxOutcome =
    (signal?.aborted || isLate) && exportSeconds() > LONGEST_LAST_EXPORT
      ? { notes: ['there was no time left for the ONNX file. The same command writes it'] }
      : await writeOnnx(outcome, folder.file(OUTPUTS.onnx), answered, settings.seconds);
  return {
    outputDir: folder.root,
    task: workload.task,
    metric: workload.metric,
    keep,
    finished: !signal?.aborted,
    seconds: elapsed(),
    job: jobOf(settings),
    ...judged,
    onnx,
    candidates: [...folder.candidates],
    chosen: folder.candidates.indexOf(student.candidate),
    notes: [...notes, ...judged.notes, ...exportNotes],
  };
}

/** The first rank's work. */
async function lead(run: Run): Promise<CompressReport> {
  const { settings, workload, folder, tokenizer } = run;
  const { model, sample, split } = workload;
  const refusal = await runtimeRefusal(workload);
  folder.begin(identityOf(workload, settings), split, {
    sample: refusal ? undefined : sample,
    tokenizer,
    recipeOf: (moves: Move[]): string => recipeOf(workload, moves),
  });
  const report = await whileServed(model, sample, !refusal, (original) =>
    searchAndJudge(run, original, notesOn(workload, refusal)),
  );
  folder.report(report);
  return report;
}

/** Any other rank's work: it trains along, on the first one's split. */
async function assist(
  model: Module,
  task: TextTask | undefined,
  settings: Settings,
  group: ProcessGroup,
): Promise<CompressReport> {
  const [split] = group.gather<Split | null>(null);
  const workload = await openWorkload(model, task, settings, present(split));
  manualSeed(settings.seed);
  await new Distiller(workload, group, settings.device ?? 'cpu', settings.seed).assist();
  return present(group.gather<CompressReport | null>(null)[0]);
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
    if (settings.limits) {
      throw new InputError(
        'A language model takes no limit on size or latency. Give --keep, or choose its types with oneshot.',
      );
    }
    const own = group.rank === 0 ? await compressLanguageModel(model as CausalLM, settings, start) : null;
    return present(group.gather(own)[0]);
  }
  if (group.rank !== 0) return assist(model, task, settings, group);
  const log = new ProgressLog(settings.progress ?? true);
  const onWait = (): void => log.say(`Waiting for another run that writes to ${folder.root}`);
  const asked = performance.now();
  return folder.hold(settings.overwriteOutputDir ?? false, onWait, async (earlier) => {
    const waited = performance.now() - asked;
    const workload = await openWorkload(model, task, settings, earlier);
    group.gather(workload.split);
    manualSeed(settings.seed);
    const tokenizer = storedTokenizerOf(
      model,
      typeof settings.model === 'string' ? settings.model : undefined,
    );
    return group.gather(
      await lead({ settings, workload, folder, group, log, tokenizer, start: start + waited }),
    )[0];
  });
}

/**
 * Finds the fastest model that keeps a share of the original's metric, or the most accurate within a size or a latency,
 * and writes it to a folder that `sparsetorch/runtime` runs. Another call goes on from an earlier one's work. For a language model, it finds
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
