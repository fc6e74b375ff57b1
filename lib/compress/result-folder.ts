// The output folder: always a model that meets the budget, and what the same command needs to go on.
import fs from 'node:fs';
import path from 'node:path';
import { InputError, listSome, messageOf } from '../common/errors.js';
import { isDirectory, readJsonObject, writeAtomically, writeJson } from '../common/files.js';
import { present } from '../common/objects.js';
import { GGUF_FILE } from '../deployment/gguf.js';
import { exportForRuntime } from '../deployment/runtime.js';
import { Checkpoint, FILES, writeCheckpoint } from '../formats/checkpoint.js';
import { removeCompanions } from '../formats/tokenizer-files.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import { SENTENCE_KEY } from '../runtime/tasks/sentence-settings.js';
import type { StoredTokenizer } from '../runtime/tokenizer/description.js';
import type { Candidate, Move } from './candidate.js';
import { anotherJob, type EarlierSplit, type Split } from './data/split.js';
import { FolderLock } from './folder-lock.js';
import { reportPage } from './report/page.js';
import type { CompressReport } from './report/report.js';

/** What is written beside the runtime's files. */
export const OUTPUTS = {
  state: 'search.json',
  checkpoint: 'checkpoint',
  onnx: 'onnx',
  recipe: 'recipe.yaml',
  report: 'report.json',
  page: 'report.html',
  candidates: 'candidates',
} as const;
/** Holds the next result until it is whole. */
const DRAFTS = '.drafts';
const STATE_VERSION = 2;
/** What the original's config.json may say anew when a search goes on. */
const SERVING_KEYS = ['id2label', 'label2id', 'problem_type', 'max_seq_length', SENTENCE_KEY];

interface State {
  format_version: number;
  /** Of the model, the data and the budget. */
  fingerprint: string;
  seconds: number;
  candidates: Candidate[];
  /** From version 2. */
  split?: Split;
}

/** How a result is made of a model. */
export interface Publishing {
  /** Absent for a model that the runtime cannot run. */
  sample: Inputs | undefined;
  tokenizer: StoredTokenizer | undefined;
  recipeOf: (moves: Move[]) => string;
}

/** The one writer of an output folder. */
export class ResultFolder {
  /** What the last result took to write. */
  publishSeconds: number = 0;
  /** Of runtime.safetensors, which is all that the runtime needs. */
  runtimeBytes: number = 0;
  private state: State = { format_version: STATE_VERSION, fingerprint: '', seconds: 0, candidates: [] };
  private publishing: Publishing | undefined;
  private lock: FolderLock | undefined;
  private earlier: State | undefined;

  constructor(readonly root: string) {}

  file(name: string): string {
    return path.join(this.root, name);
  }

  /** Refuses a folder that cannot be written, or that holds something else. It changes no file. */
  check(overwrites: boolean): void {
    try {
      fs.mkdirSync(this.root, { recursive: true });
      fs.rmdirSync(fs.mkdtempSync(this.file('.probe-')));
    } catch (error) {
      throw new InputError(`Cannot write to ${this.root}: ${messageOf(error)}. Choose another --output-dir.`);
    }
    const others = fs.readdirSync(this.root).filter((name) => !name.startsWith('.'));
    if (others.length === 0 || others.includes(OUTPUTS.state)) return;
    const ofLanguageModel: string[] = [GGUF_FILE, OUTPUTS.recipe, OUTPUTS.report, OUTPUTS.page];
    if (overwrites && others.every((name) => ofLanguageModel.includes(name))) return;
    const remedy = overwrites ? '--overwrite-output-dir replaces only what compress wrote. ' : '';
    if (others.includes(GGUF_FILE) && !overwrites) {
      throw new InputError(
        `${this.root} holds a ${GGUF_FILE}. Choose another --output-dir, or pass --overwrite-output-dir.`,
      );
    }
    throw new InputError(
      `${this.root} holds other files (${listSome(others, 3)}). ${remedy}Choose an empty or new --output-dir.`,
    );
  }

  /** Waits for any other run to end, does the work, and gives the folder up. The work gets an earlier run's split. */
  async hold<Result>(
    overwrites: boolean,
    onWait: () => void,
    work: (earlier: EarlierSplit) => Promise<Result>,
  ): Promise<Result> {
    const lock = await FolderLock.take(this.root, onWait);
    this.lock = lock;
    try {
      this.earlier = overwrites ? undefined : this.readState();
      return await work(this.earlier && (this.earlier.split ?? 'version 1'));
    } catch (error) {
      // Whatever failed, a takeover is the cause.
      lock.check();
      throw error;
    } finally {
      await lock.release();
    }
  }

  /** Of a search that has a result. */
  private readState(): State | undefined {
    const file = this.file(OUTPUTS.state);
    if (!fs.existsSync(file) || !this.settleCheckpoint()) return undefined;
    const state = readJsonObject(file, 'state of the search') as unknown as State;
    if (state.format_version <= STATE_VERSION) return state;
    throw new InputError(
      `${file} is of a later release. Update sparsetorch, or pass --overwrite-output-dir.`,
    );
  }

  /** Goes on with an earlier run of the same job, or else clears the folder. */
  begin(fingerprint: string, split: Split, publishing: Publishing): void {
    const { earlier } = this;
    if (earlier && earlier.fingerprint !== fingerprint) throw anotherJob(this.root);
    present(this.lock).check();
    this.publishing = publishing;
    if (!earlier) this.clear();
    this.state = { ...(earlier ?? this.state), format_version: STATE_VERSION, fingerprint, split };
    this.saveState();
  }

  /** Finishes a swap that was cut short. True if there is a checkpoint. */
  private settleCheckpoint(): boolean {
    const next = path.join(this.file(DRAFTS), OUTPUTS.checkpoint);
    const own = this.file(OUTPUTS.checkpoint);
    if (isDirectory(next)) {
      fs.rmSync(own, { recursive: true, force: true });
      fs.renameSync(next, own);
    }
    fs.rmSync(this.file(DRAFTS), { recursive: true, force: true });
    return isDirectory(own);
  }

  private remove(...names: string[]): void {
    for (const name of names) fs.rmSync(this.file(name), { recursive: true, force: true });
  }

  private clear(): void {
    const { state: _, ...results } = OUTPUTS;
    this.remove(...Object.values(RUNTIME_FILES), ...Object.values(results), DRAFTS, FILES.config);
    removeCompanions(this.root);
  }

  private saveState(): void {
    present(this.lock).check();
    writeAtomically(this.file(OUTPUTS.state), (draft) => writeJson(draft, this.state));
  }

  /** Those that earlier runs used. */
  get secondsUsed(): number {
    return this.state.seconds;
  }

  get candidates(): readonly Candidate[] {
    return this.state.candidates;
  }

  record(candidate: Candidate): void {
    this.state.candidates.push(candidate);
    this.state.seconds = candidate.seconds;
    this.saveState();
  }

  /** An earlier run's best, as a copy of the original. */
  restore(original: Module): { model: Module; candidate: Candidate } | undefined {
    if (!isDirectory(this.file(OUTPUTS.checkpoint))) return undefined;
    const checkpoint = new Checkpoint(this.file(OUTPUTS.checkpoint));
    const model = original.clone();
    const { config, files } = provenanceOf(original);
    if (config) provenanceOf(model).config = checkpoint.config;
    checkpoint.loadInto(model);
    const serving = Object.entries(config ?? {}).filter(([key]) => SERVING_KEYS.includes(key));
    if (config) {
      provenanceOf(model).config = { ...provenanceOf(model).config, ...Object.fromEntries(serving) };
    }
    provenanceOf(model).files = files;
    return { model, candidate: this.candidates[Number(checkpoint.manifest.metadata.candidate)] };
  }

  /** Writes the last candidate for the runtime, under its number. */
  async saveCandidate(model: Module): Promise<void> {
    const { sample, tokenizer } = present(this.publishing);
    const folder = path.join(this.file(OUTPUTS.candidates), String(this.candidates.length - 1));
    fs.rmSync(folder, { recursive: true, force: true });
    if (sample) await exportForRuntime(model, folder, { sample }, tokenizer);
    else writeCheckpoint(model, folder, {});
  }

  report(report: CompressReport): void {
    present(this.lock).check();
    writeReport(report);
  }

  /** Everything is written aside first, and then takes the former result's place by renaming. */
  async publish(model: Module, candidate: Candidate): Promise<void> {
    const start = performance.now();
    present(this.lock).check();
    const { sample, tokenizer, recipeOf } = present(this.publishing);
    const drafts = this.file(DRAFTS);
    const recipe = recipeOf(candidate.moves);
    const runtime = path.join(drafts, 'runtime');
    if (sample) await exportForRuntime(model, runtime, { sample }, tokenizer);
    writeCheckpoint(model, path.join(drafts, OUTPUTS.checkpoint), {
      recipe,
      metadata: { candidate: this.candidates.indexOf(candidate) },
    });

    present(this.lock).check();
    this.remove(OUTPUTS.onnx, OUTPUTS.report, OUTPUTS.page);
    const names = sample
      ? fs
          .readdirSync(runtime, { recursive: true, encoding: 'utf8' })
          .filter((name) => !isDirectory(path.join(runtime, name)))
      : [];
    this.runtimeBytes = sample ? fs.statSync(path.join(runtime, RUNTIME_FILES.model)).size : 0;
    const isModel = (name: string): number => Number(name === RUNTIME_FILES.model);
    for (const name of names.sort((a, b) => isModel(a) - isModel(b))) {
      fs.mkdirSync(path.dirname(this.file(name)), { recursive: true });
      fs.renameSync(path.join(runtime, name), this.file(name));
    }
    this.settleCheckpoint();
    writeAtomically(this.file(OUTPUTS.recipe), (draft) => fs.writeFileSync(draft, recipe));
    this.publishSeconds = (performance.now() - start) / 1000;
  }
}

/** Writes report.html and report.json. */
export function writeReport(report: CompressReport): void {
  const { outputDir } = report;
  writeAtomically(path.join(outputDir, OUTPUTS.page), (draft) => fs.writeFileSync(draft, reportPage(report)));
  writeAtomically(path.join(outputDir, OUTPUTS.report), (draft) => writeJson(draft, report));
}
