// What `learn` found.

/** What it writes beside the model. */
export const LEARN_FILES = { report: 'learn.json', page: 'learn.html' } as const;

/** How good the answers are, on rows that the model was not trained on. */
export interface Quality {
  /** Rows that were held out judge the model itself. Cross-validation judges its teacher, as each fold's rows made it. */
  judgedBy: 'held-out rows' | 'cross-validation';
  rows: number;
  /** With its 95% interval. */
  metric: 'accuracy' | 'F1';
  value: number;
  low: number;
  high: number;
  /** How far a score lies from the share of such answers that are right, on average. */
  calibrationError: number;
  /** The share of the rows that are unsure, and the metric on the others. */
  unsure: number;
  valueWhenSure?: number;
  /** The metric if only the answers with at least some score are taken. */
  answering: { share: number; leastScore: number; value: number }[];
  /** The worst first. `found` of a class's `rows` got it, and `given` rows in all. */
  classes: { name: string; rows: number; found: number; given: number }[];
  /** The commonest first. */
  confusions: { label: string; answer: string; rows: number }[];
}

/** A row whose label a model that never saw it is sure to be wrong. */
export interface Suspect {
  place: string;
  example: string;
  label: string;
  likelier: string;
  score: number;
}

/** What `learn` found; the contents of learn.json. */
export interface LearnReport {
  outputDir: string;
  data: string;
  encoder: string;
  /** False if it was stopped before its time was used. */
  finished: boolean;
  seconds: number;
  classes: string[];
  examples: { training: number; unlabelled: number };
  /** The one that was chosen, and the metric of each that was tried, on the rows that chose. */
  teacher: string;
  teachers: { name: string; value: number }[];
  /** Of runtime.safetensors, which is all that the runtime needs. */
  bytes: number;
  /** The share of some examples on which the model gives its teacher's answer. */
  agreement: number;
  /** Absent where no class has two labelled rows. */
  quality?: Quality;
  /** With held-out rows: the teacher's metric on them. */
  teacherValue?: number;
  suspects: Suspect[];
  notes: string[];
}
