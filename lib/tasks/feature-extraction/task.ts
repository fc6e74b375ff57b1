import { InputError } from '../../common/errors.js';
import { isBlank, textIn } from '../../data/tables/table.js';
import { SERVED_FEATURE_EXTRACTION } from '../../runtime/tasks/feature-extraction.js';
import { useOfTable } from '../search/search-data.js';
import { type Task, textColumn } from '../task.js';
import { SEARCH_EVALUATION } from './search-evaluation.js';
import { SIMILARITY_EVALUATION } from './similarity-evaluation.js';
import { define, imitationLoss } from './training.js';

/** A vector for each text, for search, clustering and similarity. */
export const FEATURE_EXTRACTION: Task<string, Float32Array> = {
  ...SERVED_FEATURE_EXTRACTION,
  description: 'train an embedder on pairs, or on plain text against a teacher',
  defaultMaxLength: 512,
  head: {
    ...SERVED_FEATURE_EXTRACTION.head,
    isPerText: true,
    givesStates: true,
    imitationLoss,
    loss() {
      throw new InputError(
        "An embedder's loss depends on its data. Use the feature-extraction command, or give the Trainer a loss.",
      );
    },
  },
  define,
  evaluationOf: (_, use) => (use === 'search' ? SEARCH_EVALUATION : SIMILARITY_EVALUATION),
  useFor: useOfTable,
  inputColumns: (table, options) => [
    textColumn(table, options, ['text', 'sentence', 'document', 'passage', 'content']),
  ],
  inputInRow: (row, [column]) => (isBlank(row, column) ? '' : textIn(row, column)),
  // Nine digits tell every float32 apart.
  toRecord: (vector) => ({ embedding: Array.from(vector, (value) => Number(value.toPrecision(9))) }),
  summarize: (vector) => [
    [
      `${vector.length} values: ${Array.from(vector.subarray(0, 6), (value) => value.toFixed(4)).join(', ')}, ...`,
    ],
  ],
};
