// `compress` for a language model: the smallest GGUF file whose perplexity is within the budget.
import fs from 'node:fs';
import path from 'node:path';
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { InputError, tell } from '../../common/errors.js';
import { writeAtomically } from '../../common/files.js';
import { sum } from '../../common/numbers.js';
import { formatDuration, Progress } from '../../common/progress.js';
import { megabytes, percent } from '../../common/units.js';
import { tellSummary } from '../../data/summary.js';
import {
  GGUF_FILE,
  ggufHeadOf,
  type GgufReport,
  weightsInMemory,
  writeGgufModel,
} from '../../deployment/gguf.js';
import { ALL_KEPT, type Kept } from '../../evaluation/estimate.js';
import { machineWith } from '../../evaluation/figures.js';
import { describeKept, moreExamplesFor, verdictOn } from '../../evaluation/verdict.js';
import type { CausalLM } from '../../models/decoders/causal-lm.js';
import type { Candidate } from '../candidate.js';
import type { Settings } from '../options.js';
import { jobOf } from '../report/job.js';
import type { CompressReport } from '../report/report.js';
import { OUTPUTS, writeReport } from '../result-folder.js';
import { buildLadders, type Ladder, mixesOf } from './ladders.js';
import { Mixer } from './mixer.js';
import { type Measured, PerplexitySet } from './perplexity-set.js';
import { openTexts, type Texts, tokensIn } from './texts.js';

/** The search ends when what is left to gain is less than this share of the bytes. */
const CLOSE_ENOUGH = 0.005;
/** After this share of the time, the layers that are left are rounded without GPTQ. */
const LAST_GPTQ = 0.6;

class TypeSearch {
  private readonly candidates: Candidate[] = [];
  private readonly notes: string[] = [];
  private chosen: number = 0;
  private written: GgufReport | undefined;

  constructor(
    private readonly model: CausalLM,
    private readonly location: string,
    private readonly settings: Settings,
    private readonly start: number,
  ) {}

  private get elapsed(): number {
    return (performance.now() - this.start) / 1000;
  }

  private get speaks(): boolean {
    return this.settings.progress ?? true;
  }

  private file(name: string): string {
    return path.join(this.settings.outputDir, name);
  }

  private record(name: string, { metric, throughput }: Measured, kept: Kept, bytes: number): boolean {
    // One standard error in hand, since the smallest mix that passes is likely to have been lucky.
    const meetsBudget = kept.share - kept.error >= this.settings.keep;
    this.candidates.push({
      name,
      moves: [],
      metric,
      kept,
      meetsBudget,
      throughput,
      bytes,
      seconds: this.elapsed,
    });
    if (meetsBudget) this.chosen = this.candidates.length - 1;
    const line = `${formatDuration(this.elapsed).padStart(7)}  ${name}: ${megabytes(bytes)}, keeps ${describeKept(kept)}`;
    if (this.speaks) tell([meetsBudget ? line : `${line}, not enough`]);
    return meetsBudget;
  }

  private tellPlan({ calibration, choosing, final }: Texts): void {
    const { keep, seconds } = this.settings;
    const [rounding, chooses, judges] = [calibration, choosing, final].map((texts) =>
      tokensIn(texts).toLocaleString('en'),
    );
    if (!this.speaks) return;
    const plan = {
      task: 'text-generation',
      goal: `the smallest GGUF file whose perplexity is at most the original's over ${percent(keep)}, within ${formatDuration(seconds)}`,
      plan: `GPTQ of each matrix to each type, on ${rounding} tokens; then a search for the mix`,
      judging: `${chooses} tokens choose the mix and ${judges} others judge it`,
    };
    tellSummary(plan, []);
  }

  private async ladders(calibration: number[][]): Promise<Ladder[] | undefined> {
    const bar = this.speaks && process.stderr.isTTY ? new Progress('         rounding', 1) : undefined;
    const hurries = (): boolean => this.elapsed > LAST_GPTQ * this.settings.seconds;
    const isStopped = (): boolean => this.settings.signal?.aborted ?? false;
    const ladders = await buildLadders(this.model, calibration, {
      isStopped,
      hurries,
      onStage: (done, total) => bar?.update(done / total),
    }).finally(() => bar?.stop());
    if (hurries()) {
      this.notes.push(
        'the time was too short for GPTQ of every layer, so the last ones were rounded plainly. More time gives a smaller file',
      );
    }
    return ladders;
  }

  /** Bisects the mixes, and leaves the model with the smallest that met the budget. False if none did. */
  private async choose(
    mixer: Mixer,
    mixes: number[][],
    set: PerplexitySet,
    evaluationSeconds: number,
  ): Promise<boolean> {
    let failed = -1;
    let passed = mixes.length;
    const isOpen = (): boolean =>
      passed - failed > 1 &&
      (failed < 0 ||
        passed === mixes.length ||
        mixer.bytesOf(mixes[failed]) < (1 - CLOSE_ENOUGH) * mixer.bytesOf(mixes[passed]));
    while (isOpen() && !this.settings.signal?.aborted) {
      const isLate = this.elapsed + 3 * evaluationSeconds > this.settings.seconds;
      if (isLate && passed < mixes.length) break;
      const at = isLate ? mixes.length - 1 : (failed + passed) >> 1;
      mixer.apply(mixes[at]);
      const { measured, kept } = set.run();
      if (this.record(mixer.describe(mixes[at]), measured, kept, mixer.bytesOf(mixes[at]))) {
        passed = at;
        this.written = writeGgufModel(this.model, mixer.weights(), this.location, this.file(GGUF_FILE));
        writeAtomically(this.file(OUTPUTS.recipe), (draft) => fs.writeFileSync(draft, mixer.recipe()));
      } else {
        failed = at;
      }
      await yieldToEventLoop();
    }
    if (passed < mixes.length) mixer.apply(mixes[passed]);
    return passed < mixes.length;
  }

  async run(): Promise<CompressReport> {
    const { model, location, settings } = this;
    const { keep, outputDir, signal } = settings;
    ggufHeadOf(model, location);
    const texts = await openTexts(model, location, settings);
    this.tellPlan(texts);
    for (const name of [OUTPUTS.recipe, OUTPUTS.page]) fs.rmSync(this.file(name), { force: true });
    this.written = writeGgufModel(model, weightsInMemory(model), location, this.file(GGUF_FILE));
    const before = this.elapsed;
    const [choosing, final] = [texts.choosing, texts.final].map(
      (sequences) => new PerplexitySet(model, sequences),
    );
    const evaluationSeconds = (this.elapsed - before) / 2;
    const bytes = sum(model.parameters().map(({ nbytes }) => nbytes));
    this.record('the original', choosing.original, ALL_KEPT, bytes);

    const ladders = await this.ladders(texts.calibration);
    const isSmaller = ladders?.length
      ? await this.choose(new Mixer(model, ladders), mixesOf(ladders), choosing, evaluationSeconds)
      : false;
    const { measured, kept } = isSmaller ? final.run() : { measured: final.original, kept: ALL_KEPT };
    return {
      outputDir,
      task: 'text-generation',
      metric: 'perplexity',
      keep,
      finished: !signal?.aborted,
      seconds: this.elapsed,
      machine: machineWith('libtorch'),
      examples: {
        training: texts.calibration.length,
        choosing: texts.choosing.length,
        final: texts.final.length,
      },
      original: { ...final.original, bytes },
      result: { ...measured, bytes: this.written.bytes },
      kept,
      meetsBudget: kept.share >= keep,
      verdict: verdictOn(kept, keep),
      moreExamples: moreExamplesFor(kept, keep, texts.final.length),
      job: jobOf(settings),
      isOriginal: !isSmaller,
      candidates: this.candidates,
      chosen: this.chosen,
      layers: [],
      floatLayers: [],
      sparseLayers: [],
      changed: 0,
      changes: [],
      tensorTypes: this.written.types,
      notes: [...this.notes, ...this.written.notes],
    };
  }
}

/** Writes model.gguf and the report. `model` is changed. */
export async function compressLanguageModel(
  model: CausalLM,
  settings: Settings,
  start: number,
): Promise<CompressReport> {
  const { outputDir, overwriteOutputDir, task = 'text-generation', device = 'cpu', metric } = settings;
  if (task !== 'text-generation' || metric) {
    throw new InputError('A language model is judged by its perplexity. Leave out the task and the metric.');
  }
  if (device !== 'cpu') {
    throw new InputError('A language model is compressed on the CPU. Leave out the device.');
  }
  if (!overwriteOutputDir && fs.readdirSync(outputDir).some((name) => !name.startsWith('.'))) {
    throw new InputError(
      `${outputDir} holds an earlier result. Choose another folder, or pass --overwrite-output-dir.`,
    );
  }
  for (const parameter of model.parameters()) parameter.requiresGrad = false;
  const report = await new TypeSearch(
    model,
    typeof settings.model === 'string' ? settings.model : 'The model',
    settings,
    start,
  ).run();
  writeReport(report);
  return report;
}
