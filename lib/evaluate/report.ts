// What `evaluate` found.
import type { ClassFigures } from '../evaluation/classes.js';
import type { Kept } from '../evaluation/estimate.js';
import type { Machine } from '../evaluation/figures.js';
import type { ChangedAnswer } from '../evaluation/grader.js';
import type { Verdict } from '../evaluation/verdict.js';
import type { Use } from '../tasks/task.js';

/** One model's metric with its 95% interval, and what it costs. */
export interface ModelScore {
  model: string;
  value: number;
  low: number;
  high: number;
  /** As a caller of `Pipeline` sees them: the median for one example alone, and examples a second in bulk. */
  latencyMs: number;
  throughput: number;
  /** Of the files that hold its weights. */
  bytes: number;
}

/** How many cases the data has of a class, and how many of them were found. */
export interface ClassRecall {
  name: string;
  examples: number;
  found: number;
  /** With `against`. */
  foundByOther?: number;
  state?: ClassFigures['state'];
}

/** What `evaluate` found. */
export interface EvaluateReport extends ModelScore {
  data: string;
  task: string;
  /** For an embedder or a reranker: what it was judged for. */
  use?: Use;
  metric: string;
  /** The metric is an estimate of one that needs real queries. */
  isEstimate: boolean;
  examples: number;
  /** Where the examples are queries: how many documents they searched. */
  documents?: number;
  /** The worst first. */
  classes?: ClassRecall[];
  machine: Pick<Machine, 'cpu' | 'threads'>;
  /** With `against`: the other model, the share of its metric that is kept, and the first answers that changed. */
  against?: ModelScore;
  kept?: Kept;
  /** For an embedder: the share kept when this model's new vectors are compared with the other's stored ones. */
  keptOnOldIndex?: Kept;
  keepClass?: number;
  changed?: number;
  changes?: ChangedAnswer[];
  /** With `keep`. Where more examples would settle the verdict, about how many. */
  keep?: number;
  verdict?: Verdict;
  moreExamples?: number;
  /** What casts doubt on the figures, and what else to know of the data. */
  warnings: string[];
  notes: string[];
}
