import { InputError } from '../../common/errors.js';
import { listIn, textIn } from '../../data/tables/table.js';
import { mseLoss } from '../../nn/loss-functions.js';
import { type Ranked, type RankingInput, SERVED_TEXT_RANKING } from '../../runtime/tasks/text-ranking.js';
import { pairColumnsOf } from '../pair-columns.js';
import { useOfTable } from '../search/search-data.js';
import type { Task } from '../task.js';
import { LIST_EVALUATION } from './list-evaluation.js';
import { PAIR_EVALUATION } from './pair-evaluation.js';
import { define, loss } from './training.js';

/** Documents in the order of how well they answer a query. */
export const TEXT_RANKING: Task<RankingInput, Ranked[]> = {
  ...SERVED_TEXT_RANKING,
  description: 'train a reranker on pairs, or on plain text against a teacher',
  defaultMaxLength: 512,
  head: {
    ...SERVED_TEXT_RANKING.head,
    hasLabels: true,
    isPerText: true,
    imitationLoss: (student, teacher) => mseLoss(student.logits.to('float32'), teacher.logits.to('float32')),
    loss: (outputs, labels) => loss(outputs, labels.reshape(-1, 1).to('float32')),
  },
  define,
  evaluationOf: (_, use) => (use === 'search' ? LIST_EVALUATION : PAIR_EVALUATION),
  useFor: (table, options) =>
    pairColumnsOf(table, options).score === undefined ? 'search' : useOfTable(table, options),
  inputColumns(table, options) {
    const list = options.inputColumnNames ? undefined : table.find('documents', 'passages');
    const columns = list ? [table.column(['query', 'question']), list] : pairColumnsOf(table, options).texts;
    if (columns.length === 2) return columns;
    throw new InputError(
      `${table.source} needs a column of queries and one of documents. Name them with --input-column-names, or give --query.`,
    );
  },
  inputInRow: (row, [query, documents]) => ({
    query: textIn(row, query),
    documents: (listIn(row, documents) as string[] | undefined) ?? [textIn(row, documents)],
  }),
  inputForText() {
    throw new InputError('A reranker needs --query; the texts are then its documents.');
  },
  toRecord: (ranking) => ({ ranking }),
  summarize: (ranking) => ranking.map(({ index, score }) => [`document ${index + 1}`, score]),
};
