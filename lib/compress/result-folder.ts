// The output folder: always a model that meets the budget, and what the same command needs to go on.
import fs from 'node:fs';
import path from 'node:path';
import { InputError, listSome, messageOf } from '../common/errors.js';
import { isDirectory, readJsonObject, writeAtomically, writeJson } from '../common/files.js';
import { present } from '../common/objects.js';
import { GGUF_FILE } from '../deployment/gguf.js';
import { writeForRuntime } from '../deployment/runtime.js';
import { Checkpoint, FILES, writeCheckpoint } from '../formats/checkpoint.js';
import { removeCompanions } from '../formats/tokenizer-files.js';
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import type { StoredTokenizer } from '../runtime/tokenizer/description.js';
import type { Candidate, Move, Student } from './candidate.js';
import { anotherJob, type EarlierSplit, type Split } from './data/split.js';
import { FolderLock } from './folder-lock.js';
import { reportPage } from './report/page.js';
import type { CompressReport } from './report/report.js';
import { onFrontier, Shelf, type Shelved } from './shelf.js';
import { rebuilt } from './students/rebuild.js';

/** What is written beside the runtime's files. */
export const OUTPUTS = {
  state: 'search.json',
  checkpoint: 'checkpoint',
  onnx: 'onnx',
  recipe: 'recipe.yaml',
  report: 'report.json',
  page: 'report.html',
  candidates: 'candidates',
  frontier: 'frontier',
} as const;
/** Holds the next result until it is whole. */
const DRAFTS = '.drafts';
const STATE_VERSION = 3;

interface State {
  format_version: number;
  /** Of the model and the data; before version 3, of the budget too. */
  fingerprint: string;
  /** Those that have gone into the latest goal. */
  seconds: number;
  candidates: Candidate[];
  /** From version 2. */
  split?: Split;
  /** From version 3. */
  goal?: string;
  frontier?: Shelved[];
}

/** What tells one search from another. */
export interface JobIdentity {
  /** With a budget, it is the fingerprint of versions 1 and 2. */
  fingerprintWith(keep?: number): string;
  keep: number;
  /** All that is asked for, and whether that is a budget alone. */
  goal: string;
  isBudgetAlone: boolean;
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
  /** This run has written a result. */
  hasResult: boolean = false;
  /** An earlier run of this job was asked for something else. */
  isGoalNew: boolean = false;
  private readonly shelf: Shelf;
  private state: State = { format_version: STATE_VERSION, fingerprint: '', seconds: 0, candidates: [] };
  private publishing: Publishing | undefined;
  private lock: FolderLock | undefined;
  private earlier: State | undefined;
  private goal: string | undefined;

  constructor(readonly root: string) {
    this.shelf = new Shelf(this.file(OUTPUTS.frontier));
  }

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

  /** The budget of a search from before version 3: this run's, or else the one in its report. */
  private formerBudgetOf({ fingerprint }: State, job: JobIdentity): number | undefined {
    const file = this.file(OUTPUTS.report);
    const reported = (): number | undefined =>
      fs.existsSync(file) ? Number(readJsonObject(file, 'report').keep) : undefined;
    const keep = job.fingerprintWith(job.keep) === fingerprint ? job.keep : reported();
    return job.fingerprintWith(keep) === fingerprint ? keep : undefined;
  }

  /** Goes on with an earlier run of the same job, or else clears the folder. A new goal gets all of its time. */
  begin(job: JobIdentity, split: Split, publishing: Publishing): void {
    const { earlier } = this;
    const { goal } = job;
    const fingerprint = job.fingerprintWith();
    if (earlier?.fingerprint === fingerprint) {
      this.isGoalNew = earlier.goal !== goal;
    } else if (earlier) {
      const keep = this.formerBudgetOf(earlier, job);
      if (keep === undefined) throw anotherJob(this.root);
      this.isGoalNew = keep !== job.keep || !job.isBudgetAlone;
    }
    present(this.lock).check();
    this.publishing = publishing;
    if (!earlier) this.clear();
    this.state = { ...(earlier ?? this.state), format_version: STATE_VERSION, fingerprint, split, goal };
    // A run that is cut short before it has a result for its goal leaves that goal new.
    if (this.isGoalNew) Object.assign(this.state, { seconds: 0, goal: undefined });
    this.goal = goal;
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

  /** Removes all results, but not the search's state. */
  clear(): void {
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

  /** Keeps a model for later runs, if it is on the frontier. */
  shelve(model: Module, candidate: Candidate): void {
    const { frontier = [] } = this.state;
    const position = this.candidates.indexOf(candidate);
    if (frontier.some((shelved) => shelved.candidate === position)) return;
    const entry = this.shelf.entryFor(model, position);
    const kept = onFrontier([...frontier, entry], this.candidates);
    if (!kept.includes(entry)) return;
    present(this.lock).check();
    this.shelf.write(model, entry);
    this.state.frontier = kept;
    this.saveState();
    this.shelf.removeAllBut(kept);
  }

  /** Earlier runs' result, and then their frontier. Each is read only when it is asked for. */
  *restore(original: Module): Generator<Pick<Student, 'model' | 'candidate'>> {
    if (!isDirectory(this.file(OUTPUTS.checkpoint))) return;
    const checkpoint = new Checkpoint(this.file(OUTPUTS.checkpoint));
    const result = Number(checkpoint.manifest.metadata.candidate);
    const model = rebuilt(original, { config: checkpoint.config });
    checkpoint.loadInto(model);
    yield { model, candidate: this.candidates[result] };
    for (const shelved of this.state.frontier ?? []) {
      if (shelved.candidate === result || !this.shelf.has(shelved)) continue;
      yield { model: this.shelf.read(shelved, original), candidate: this.candidates[shelved.candidate] };
    }
  }

  /** Every earlier model has been judged by this run's goal. */
  confirmGoal(): void {
    this.state.goal = this.goal;
    this.saveState();
  }

  /** Writes the last candidate for the runtime, under its number. */
  async saveCandidate(model: Module): Promise<void> {
    const { sample, tokenizer } = present(this.publishing);
    const folder = path.join(this.file(OUTPUTS.candidates), String(this.candidates.length - 1));
    fs.rmSync(folder, { recursive: true, force: true });
    if (sample) await writeForRuntime(model, folder, { sample }, tokenizer);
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
    if (sample) await writeForRuntime(model, runtime, { sample }, tokenizer);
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
    this.hasResult = true;
    this.publishSeconds = (performance.now() - start) / 1000;
  }
}

/** Writes report.html and report.json. */
export function writeReport(report: CompressReport): void {
  const { outputDir } = report;
  writeAtomically(path.join(outputDir, OUTPUTS.page), (draft) => fs.writeFileSync(draft, reportPage(report)));
  writeAtomically(path.join(outputDir, OUTPUTS.report), (draft) => writeJson(draft, report));
}
