// The output folder: always a model that meets the budget, and what the same command needs to go on.
import fs from 'node:fs';
import path from 'node:path';
import { InputError, listSome, messageOf } from '../common/errors.js';
import { isDirectory, readJsonObject, writeAtomically, writeJson } from '../common/files.js';
import { acquireLock } from '../common/lock.js';
import { present } from '../common/objects.js';
import { GGUF_FILE } from '../deployment/gguf.js';
import { exportForRuntime } from '../deployment/runtime.js';
import { Checkpoint, FILES, writeCheckpoint } from '../formats/checkpoint.js';
import { removeCompanions } from '../formats/tokenizer-files.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import type { StoredTokenizer } from '../runtime/tokenizer/description.js';
import type { Candidate, Move } from './candidate.js';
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
} as const;
/** Holds the next result until it is whole. */
const DRAFTS = '.drafts';
const LOCK = '.compress.lock';
const STATE_VERSION = 1;

interface State {
  format_version: number;
  /** Of the model, the data and the budget. */
  fingerprint: string;
  seconds: number;
  candidates: Candidate[];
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

  /** Takes the folder over, with the state of an earlier run of the same job. Returns what gives it up again. */
  async claim(
    fingerprint: string,
    overwrites: boolean,
    publishing: Publishing,
    onWait: () => void,
  ): Promise<() => Promise<void>> {
    const unlock = await acquireLock(this.file(LOCK), onWait);
    const file = this.file(OUTPUTS.state);
    const earlier =
      fs.existsSync(file) && !overwrites
        ? (readJsonObject(file, 'state of the search') as unknown as State)
        : undefined;
    if (earlier && (earlier.fingerprint !== fingerprint || earlier.format_version !== STATE_VERSION)) {
      await unlock();
      throw new InputError(
        `${this.root} holds the result for another model, other data or another budget. Choose another --output-dir, or pass --overwrite-output-dir.`,
      );
    }
    this.publishing = publishing;
    const goesOn = earlier !== undefined && this.settleCheckpoint();
    if (!goesOn) this.clear();
    this.state = goesOn ? earlier : { ...this.state, fingerprint };
    this.saveState();
    return unlock;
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
    if (provenanceOf(model).config) provenanceOf(model).config = checkpoint.config;
    checkpoint.loadInto(model);
    return { model, candidate: this.candidates[Number(checkpoint.manifest.metadata.candidate)] };
  }

  /** Everything is written aside first, and then takes the former result's place by renaming. */
  async publish(model: Module, candidate: Candidate): Promise<void> {
    const start = performance.now();
    const { sample, tokenizer, recipeOf } = present(this.publishing);
    const drafts = this.file(DRAFTS);
    const recipe = recipeOf(candidate.moves);
    const runtime = path.join(drafts, 'runtime');
    if (sample) await exportForRuntime(model, runtime, { sample }, tokenizer);
    writeCheckpoint(model, path.join(drafts, OUTPUTS.checkpoint), {
      recipe,
      metadata: { candidate: this.candidates.indexOf(candidate) },
    });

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
