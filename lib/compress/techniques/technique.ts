// What the search knows of a way to make a model smaller.
import type { Json } from '../../common/objects.js';
import type { Module } from '../../nn/module.js';
import type { Move, Student } from '../candidate.js';
import type { Workload } from '../data/workload.js';
import type { Distiller } from '../distiller.js';
import type { TinyShape } from '../students/new-student.js';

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
  /** For one that needs training: about what share of the price it saves. */
  saving?: number;
}

/** A modifier of a recipe, less its epoch. */
export interface RecipeEntry {
  type: string;
  settings: Record<string, Json>;
}

/** What a technique says of its own part of a move. */
export interface Described {
  /** For the plan that is printed. */
  name: string;
  /** In a few words for people, and as the modifiers that do the same at this epoch. */
  describe(move: Move): string[];
  recipeOf(move: Move, epoch: number, workload: Workload): RecipeEntry[];
  /** Sentences on what no modifier can do. */
  unsaid?(move: Move): string[];
}

/** One way to make a model smaller or faster. */
export interface Technique extends Described {
  /** Its students are judged as they are, or distilled first; or they are judged as they are, and never changed again. */
  stage: 'at once' | 'before training' | 'last';
  /** Set if a step must save enough bytes for what it loses, and not only meet the budget. */
  isWeighed?: boolean;
  /** What its harm before training counts for, as a multiple of thinning's, of which training undoes about a third. */
  lastingHarm?: number;
  /** It is asked only when the others have nothing, or have failed twice. */
  isFallback?: boolean;
  appliesTo(student: Student, context: Pick<TechniqueContext, 'workload' | 'inRuntime'>): boolean;
  /** Leaves `student` as it is. Gives nothing when it has nothing more to try. */
  propose(student: Student, context: TechniqueContext): Proposal | undefined | Promise<Proposal | undefined>;
}

/** A kind of tiny student, which learns the original's answers anew. */
export interface TinyKind {
  name: string;
  /** The share of a stage's training that it needs, beside the other kinds'. */
  effort: number;
  learningRate: number;
  /** Nothing if it cannot do this work. */
  shapeFor(job: TinyJob): TinyShape | undefined;
}

/** What a tiny student is to answer. */
export interface TinyJob {
  answers: 'for each text' | 'for each token' | 'with a vector';
  /** An input has two texts, which must be read against each other. */
  hasPairs: boolean;
}
