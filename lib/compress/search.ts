// The search: rounds of shrinking, training and examining, until the time is used.
import {
  canHaveFourBitTable,
  type DynamicQuantization,
  dynamicQuantizationOf,
  quantizeDynamically,
} from '../algorithms/quantization/dynamic.js';
import { present } from '../common/objects.js';
import type { Module } from '../nn/module.js';
import type { Kept } from './estimate.js';
import { Examiner, sit } from './examiner.js';
import { spareSensitiveLayers, sparsify } from './layer-moves.js';
import { describeMove, type Move } from './moves.js';
import type { Narrator } from './narrator.js';
import { Costs } from './prices.js';
import type { ResultFolder } from './result-folder.js';
import { serve } from './served.js';
import { type MoveContext, thin } from './thinning.js';
import { release, type Tutor } from './tutor.js';
import type { Workload } from './workload.js';

const ROUNDS = 9;
/** A small model learns what it can in this many passes, and is better served by more rounds. */
const MOST_EPOCHS_A_ROUND = 25;
/** The share of its price that a round takes off a model: with none of the budget left, and with all of it. */
const SAVING = { least: 0.08, most: 0.33 };
/** Of a round, for looking at the data before thinning. */
const SURVEY_SHARE = 0.08;
const SHORTEST_TRAINING = 0.2;
/** More training is worth a round while the last left less than this share of the shortfall. */
const PROMISING = 0.6;
const REGAINED = 1.3;

/** A model that was examined. */
export interface Candidate {
  /** Its last move, in words. */
  name: string;
  /** All that was done to the original. */
  moves: Move[];
  /** On the examples that choose. */
  metric: number;
  kept: Kept;
  meetsBudget: boolean;
  /** Examples a second, and the bytes of its weights. */
  throughput: number;
  bytes: number;
  /** When it was examined. */
  seconds: number;
}

/** What a search works with. */
export interface SearchSetting {
  workload: Workload;
  tutor: Tutor;
  folder: ResultFolder;
  narrator: Narrator;
  inRuntime: boolean;
  keep: number;
  /** Seconds used so far, by earlier runs too; and those that the search may use, as far as is known by now. */
  elapsed(): number;
  allowance(): number;
  signal?: AbortSignal;
}

/** A candidate with its weights. */
export interface Student {
  model: Module;
  candidate: Candidate;
  costs: Costs;
}

/** Keeps the best student so far on disk, and works on one that may be smaller. */
export class Search {
  private examiner: Examiner | undefined;
  private best: Student | undefined;
  /** Halves whenever a round has to be undone, and grows back with each that holds. */
  private boldness = 1;
  private timesUndone = 0;
  private triesSparsity = false;
  /** What a round takes beside its training, and what one pass over the data takes. */
  private overhead = 0;
  private epochSeconds = Infinity;

  constructor(private readonly setting: SearchSetting) {}

  private async examine(model: Module, moves: Move[], { isNew = true } = {}): Promise<Student> {
    const { workload, inRuntime, keep, folder, narrator } = this.setting;
    const served = await serve(model, workload.sample, inRuntime);
    try {
      const { answers, throughput } = await sit(workload.choosing, served);
      this.examiner ??= new Examiner(workload.choosing, answers);
      this.examiner.checkOriginal(workload.metric);
      const kept = this.examiner.steadilyKeptBy(answers);
      const candidate = {
        ...{ moves, kept, throughput, bytes: served.bytes, seconds: this.setting.elapsed() },
        name: moves.length > 0 ? describeMove(present(moves.at(-1))) : 'original',
        metric: this.examiner.metricOf(answers),
        meetsBudget: this.examiner.shortfallOf(kept, keep) <= 0,
      };
      if (isNew) {
        folder.record(candidate);
        narrator.candidate(candidate, folder.candidates[0]);
      }
      return { model, candidate, costs: await Costs.measure(workload, served) };
    } finally {
      await served.executor?.close();
    }
  }

  private discard(student: Student | undefined): void {
    if (student && student !== this.best && student.model !== this.setting.workload.model) {
      release(student.model);
    }
  }

  private async adopt(student: Student): Promise<void> {
    const former = this.best;
    this.best = student;
    await this.setting.folder.publish(student.model, student.candidate);
    this.discard(former);
  }

  private quantized(from: Student, quantization: DynamicQuantization): Promise<Student> {
    const model = from.model.clone();
    quantizeDynamically(model, quantization);
    return this.examine(model, [...from.candidate.moves, { quantization }]);
  }

  /** Int8, with more layers in float until it meets the budget. It needs no training. */
  private async tryInt8(original: Student): Promise<Student> {
    let student = await this.quantized(original, { float_layers: [], table_bits: 8 });
    for (let attempt = 0; attempt < 2 && !student.candidate.meetsBudget && this.hasTime(); attempt++) {
      if (attempt === 0) await this.adopt(original);
      const move = spareSensitiveLayers(student.model, this.setting.workload, student.costs);
      if (move) student = await this.examine(student.model, [...original.candidate.moves, move]);
    }
    if (student.candidate.meetsBudget) return student;
    this.discard(student);
    return original;
  }

  /** Tries the best with no float layers, a four-bit table, or six-bit weights. What failed once may hold after more training. */
  private async narrowBest(): Promise<Student> {
    const best = present(this.best);
    const stated = dynamicQuantizationOf(best.model);
    const bits = canHaveFourBitTable(best.model) ? 4 : 8;
    const isAllInt8 = stated?.float_layers.length === 0;
    const narrower: DynamicQuantization[] = [];
    if (!isAllInt8 && best.candidate.moves.some(({ epochs }) => epochs)) {
      narrower.push({ table_bits: 8, ...stated, float_layers: [] });
    }
    if (stated && stated.table_bits > bits) narrower.push({ ...stated, table_bits: bits });
    if (stated && stated.weight_bits !== 6) narrower.push({ ...stated, weight_bits: 6 });
    for (const quantization of narrower) {
      if (!this.setting.inRuntime || !this.hasTime()) break;
      const student = await this.quantized(best, quantization);
      if (student.candidate.meetsBudget) return this.adopt(student).then(() => this.narrowBest());
      this.discard(student);
    }
    return best;
  }

  private hasTime(): boolean {
    const { signal } = this.setting;
    return !signal?.aborted && this.secondsLeft() > this.overhead + SHORTEST_TRAINING;
  }

  private secondsLeft(): number {
    return this.setting.allowance() - this.setting.elapsed();
  }

  /** Early rounds are short, since a first refit leaves little to recover. No scrap of time remains at the end. */
  private roundSeconds(): number {
    const allowance = this.setting.allowance();
    const growing = (allowance / ROUNDS) * Math.min(1.3, 0.4 + (2 * this.setting.elapsed()) / allowance);
    const usual = Math.min(growing, this.overhead + MOST_EPOCHS_A_ROUND * this.epochSeconds);
    return (
      this.secondsLeft() / Math.max(1, Math.round(this.secondsLeft() / Math.max(usual, 3 * this.overhead)))
    );
  }

  /** More, the more of the budget is left. */
  private savingFrom(candidate: Candidate): number {
    const slack = Math.min(1, -this.shortfallOf(candidate) / Math.max(1e-3, 1 - this.setting.keep));
    return this.boldness * (SAVING.least + (SAVING.most - SAVING.least) * Math.sqrt(Math.max(0, slack)));
  }

  /** Block sparsity gets its turn when thinning has failed twice, or has nothing left. */
  private async shrink(model: Module, context: MoveContext): Promise<Move | undefined> {
    const moves = this.triesSparsity ? [sparsify, thin] : [thin, sparsify];
    this.triesSparsity = false;
    for (const move of moves.filter((own) => own === thin || this.setting.inRuntime)) {
      const made = this.setting.signal?.aborted ? undefined : await move(model, context);
      if (made) return made;
    }
    return undefined;
  }

  /** Shrinks a student that meets the budget, or else only trains it. Returns nothing if it cannot go on. */
  private async round(from: Student): Promise<Student | undefined> {
    const { workload, tutor, narrator, signal } = this.setting;
    const start = this.setting.elapsed();
    const seconds = this.roundSeconds();
    const model = from.model.clone();
    const context = {
      workload,
      tutor,
      signal,
      costs: from.costs,
      saving: this.savingFrom(from.candidate),
      seconds: SURVEY_SHARE * seconds,
    };
    const move = from.candidate.meetsBudget ? await this.shrink(model, context) : {};
    if (!move) return undefined;

    const shrinking = this.setting.elapsed() - start;
    const examining = Math.max(0, this.overhead - shrinking);
    const trainingSeconds = Math.max(SHORTEST_TRAINING, seconds - shrinking - examining);
    const { steps, learningRate } = await narrator.training(describeMove(move), trainingSeconds, (onStep) =>
      tutor.teach(model, trainingSeconds, signal, onStep),
    );
    if (signal?.aborted) return undefined;
    const epochs = steps / workload.batchesPerEpoch;
    const student = await this.examine(model, [...from.candidate.moves, { ...move, epochs, learningRate }]);
    this.epochSeconds = trainingSeconds / epochs;
    if (student.candidate.meetsBudget) await this.adopt(student);
    this.overhead = this.setting.elapsed() - start - trainingSeconds;
    return student.candidate.meetsBudget ? this.narrowBest() : student;
  }

  /** The student that the rounds begin with: where an earlier run left off, or the original in int8. */
  private async begin(): Promise<Student> {
    const { workload, folder, inRuntime } = this.setting;
    const earlier = folder.restore(workload.model);
    const original = await this.examine(workload.model, [], { isNew: !earlier });
    if (earlier) {
      const { costs } = await this.examine(earlier.model, earlier.candidate.moves, { isNew: false });
      await this.adopt({ ...earlier, costs });
    } else {
      await this.adopt(inRuntime ? await this.tryInt8(original) : original);
    }
    return earlier ? present(this.best) : this.narrowBest();
  }

  /** How far a candidate is below the budget. */
  private shortfallOf({ kept }: Candidate): number {
    return present(this.examiner).shortfallOf(kept, this.setting.keep);
  }

  /** A student that misses the budget is trained for as long as it gains fast, and then given up for a smaller step from the best. */
  async run(): Promise<Student> {
    let current = await this.begin();
    while (this.hasTime()) {
      const next = await this.round(current);
      if (!next) break;
      const before = current.candidate;
      const after = next.candidate;
      this.discard(current);
      current = next;
      if (after.meetsBudget) this.boldness = Math.min(1, REGAINED * this.boldness);
      if (
        after.meetsBudget ||
        before.meetsBudget ||
        this.shortfallOf(after) < PROMISING * this.shortfallOf(before)
      ) {
        continue;
      }
      this.discard(current);
      current = present(this.best);
      this.boldness /= 2;
      this.timesUndone++;
      this.triesSparsity = this.timesUndone === 2;
    }
    this.discard(current);
    return present(this.best);
  }
}
