// What the search knows of a way to make a model smaller.
import type { Json } from '../../common/objects.js';
import type { Module } from '../../nn/module.js';
import type { Move, Student } from '../candidate.js';
import type { Workload } from '../data/workload.js';
import type { Distiller } from '../distiller.js';

/** What a technique may use. */
export interface TechniqueContext {
  workload: Workload;
  /** False for a model that the runtime cannot run, which stays in libtorch. */
  inRuntime: boolean;
  distiller: Distiller;
  /** For one that needs training: the share of the student's price to save, and how long it may look at data. */
  saving: number;
  seconds: number;
  /** For one that needs none: what it has proposed from this student already, all of which missed the budget. */
  missed: readonly Student[];
  signal?: AbortSignal;
}

/** A new model, and what was done to make it. */
export interface Proposal {
  model: Module;
  move: Move;
}

/** A modifier of a recipe, less its epoch. */
export interface RecipeEntry {
  type: string;
  settings: Record<string, Json>;
}

/** One way to make a model smaller or faster. */
export interface Technique {
  /** For the plan that is printed. */
  name: string;
  /** Its students are distilled before they are judged. */
  needsTraining: boolean;
  appliesTo(student: Student, context: Pick<TechniqueContext, 'workload' | 'inRuntime'>): boolean;
  /** Leaves `student` as it is. Gives nothing when it has nothing more to try. */
  propose(student: Student, context: TechniqueContext): Proposal | undefined | Promise<Proposal | undefined>;
  /** Its own part of a move: in a few words for people, and as the modifiers that do the same at this epoch. */
  describe(move: Move): string[];
  recipeOf(move: Move, epoch: number): RecipeEntry[];
}
