// report.html: the verdict, the job, each class, every candidate, what was done, and the answers that changed.
import { bar, escaped, STYLE, table } from '../../common/html.js';
import { definedOnly } from '../../common/objects.js';
import { formatDuration } from '../../common/progress.js';
import { megabytes, percent } from '../../common/units.js';
import { counted } from '../../data/summary.js';
import { type ClassFigures, recallKept } from '../../evaluation/classes.js';
import { describeKept } from '../../evaluation/verdict.js';
import { plotsOf } from './plot.js';
import type { CompressReport } from './report.js';
import { comparisonRows, fateOf, verdictSentences } from './summary.js';

const OWN_STYLE = `
.texts td, .texts th { white-space: normal; text-align: left; overflow-wrap: anywhere; min-width: 6em; }
svg { width: 100%; max-width: 820px; } .verdict { font-size: 1.15em; }
.warning { border-left: 4px solid #d97706; padding-left: .7em; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2em 1em; } dt { opacity: .7; } dd { margin: 0; overflow-wrap: anywhere; }`;

const CLASS_STATES: Record<ClassFigures['state'], string> = {
  lost: 'lost too much',
  below: 'below, but within chance',
  kept: 'kept',
  'too few': 'too few to judge',
  absent: 'no examples',
};

/** What each metric measures, by how its name begins. */
const METRICS: [start: string, meaning: string][] = [
  ['accuracy', 'the share of answers that are right'],
  ['agreement', "the share of answers that are the original's, since the data has no labels"],
  ['F1', 'the harmonic mean of precision and recall'],
  ['Spearman', 'how alike two orders are, from -1 to 1'],
  ['nDCG', 'how high the documents that answer a query stand among its first ten results, from 0 to 1'],
  [
    'estimated nDCG',
    "how high the likely answers to a query stand among its first ten results, where the original's scores say how likely each is",
  ],
  ['perplexity', 'how surprised the model is by the text; less is better'],
];

function origin({ job, task, metric, examples, seconds, finished }: CompressReport): string {
  const meaning = METRICS.find(([start]) => metric.startsWith(start))?.[1];
  const [training, choosing, final] = [examples.training, examples.choosing, examples.final].map((count) =>
    count.toLocaleString('en'),
  );
  const facts = {
    Model: job?.model,
    Task: task,
    Data: job?.data,
    'Validation data': job?.validationData,
    Examples: `${training} trained the candidates, ${choosing} chose among them, and ${final} others judged the result`,
    Metric: meaning ? `${metric}: ${meaning}` : metric,
    Date:
      job &&
      `${job.date.slice(0, 16).replace('T', ' ')} UTC, after ${formatDuration(seconds)}${finished ? '' : ', stopped early'}`,
    Command: job?.command,
  };
  const items = Object.entries(definedOnly(facts)).map(
    ([name, text]) => `<dt>${name}</dt><dd>${escaped(text)}</dd>`,
  );
  return `<dl>${items.join('\n')}</dl>`;
}

function classTable({ classes, keepClass = 0 }: CompressReport): string {
  if (!classes) return '';
  const rows = classes.map((own) => [
    own.name,
    ...[own.examples, own.original, own.result].map(String),
    own.original === 0 ? '' : percent(recallKept(own)),
    CLASS_STATES[own.state],
  ]);
  return `<h2>Each class</h2><p>How many of a class's cases each model finds, the worst class first.${keepClass > 0 ? ` Each was to keep ${percent(keepClass)} of what the original finds.` : ''} A rare class may have more cases here than count in the metric.</p>
${table([['Class', 'Cases', 'Original finds', 'Result finds', 'Kept', ''], ...rows])}`;
}

function candidateTable(report: CompressReport): string {
  const { candidates, chosen, tensorTypes } = report;
  const ifTimed = (cell: string): string[] => (tensorTypes ? [] : [cell]);
  const headings = ['Candidate', 'Share kept', ...ifTimed('Speed'), 'Weights', 'After', ''];
  const rows = candidates.map((candidate, at) => [
    `${at}: ${candidate.name}`,
    describeKept(candidate.kept),
    ...ifTimed(`${(candidate.throughput / candidates[0].throughput).toFixed(1)}x`),
    megabytes(candidate.bytes),
    formatDuration(candidate.seconds),
    fateOf(candidate, report, at === chosen),
  ]);
  return table([headings, ...rows]);
}

function changesToModel({
  layers,
  floatLayers,
  sparseLayers,
  tableBits,
  fourBitLayers,
  hiddenSize,
  tinyStudent,
  cascade,
  isOriginal,
}: CompressReport): string {
  if (isOriginal) return '<p>Nothing was changed.</p>';
  const rows = layers
    .filter(({ before, after }) => after < before)
    .map(({ layer, kind, before, after }) => [
      layer,
      kind,
      String(before),
      { markup: `${after || 'block removed'}${bar(after / before)}` },
    ]);
  const facts = [
    tinyStudent ? `The original's place is taken by ${tinyStudent}, which learnt its answers.` : '',
    cascade ? `In front of the model that is described here stands ${cascade.firstTier}.` : '',
    floatLayers.length > 0
      ? `These layers stay in float: ${floatLayers.join(', ')}.`
      : 'Every layer runs in int8.',
    sparseLayers.length > 0 ? `These are block-sparse: ${sparseLayers.join(', ')}.` : '',
    fourBitLayers ? `The weights of ${fourBitLayers.length} layers are stored in four bits.` : '',
    tableBits
      ? `The table of words has all its rows, at ${counted(tableBits, 'bit')} a value${tableBits < 4 ? ', and finer for the words that the data uses most' : ''}.`
      : '',
    hiddenSize ? `The hidden size was narrowed to ${hiddenSize}.` : '',
    rows.length > 0 ? 'These layers lost some of their inputs:' : '',
  ];
  return `<p>${escaped(facts.join(' '))}</p>${rows.length > 0 ? table([['Layer', 'Inputs', 'Before', 'After'], ...rows]) : ''}`;
}

function changedAnswers({ changes, changed, use }: CompressReport): string {
  if (changed === 0) return '<p>None was found.</p>';
  const columns = changes.some(({ expected }) => expected !== undefined) ? 4 : 3;
  const rows = [
    use === 'search'
      ? ['Query', "The original's first", "The result's first"]
      : ['Input', 'Original', 'Result', 'Label'],
    ...changes.map(({ input, original, result, expected = '' }) => [input, original, result, expected]),
  ];
  const shown = changed > changes.length ? `; these are the first ${changes.length}` : '';
  return `<p>${changed} among the final examples${shown}.</p>${table(
    rows.map((row) => row.slice(0, columns)),
    'texts',
  )}`;
}

function details(report: CompressReport): string {
  if (report.tensorTypes) {
    const matrices = Object.entries(report.tensorTypes).filter(([, type]) => type !== 'F32');
    return `<h2>Each matrix's type</h2>${table([['Tensor', 'Type'], ...matrices])}`;
  }
  return `<h2>What was done to the model</h2>${changesToModel(report)}\n<h2>Answers that changed</h2>${changedAnswers(report)}`;
}

/** The whole page. */
export function reportPage(report: CompressReport): string {
  const { job, task, keep, verdict, isOriginal, notes } = report;
  const title = `Compression of ${job?.model ?? task}`;
  const ofBudget = isOriginal
    ? 'Nothing smaller met the budget'
    : `The budget of ${percent(keep)} is ${verdict}`;
  const outcome = report.limits ? `The goal is ${verdict}` : ofBudget;
  const aim = report.limits
    ? 'sparsetorch looked for the most accurate model within the limits below.'
    : "sparsetorch made this model smaller, within a budget: the share of the original's metric to keep.";
  const paragraph = (text: string): string =>
    `<p${text.startsWith('Warning') ? ' class="warning"' : ''}>${escaped(text)}</p>`;
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${escaped(title)}</title><style>${STYLE}\n${OWN_STYLE}</style>
<h1>${escaped(title)}</h1>
<p class="verdict"><b>${outcome}.</b> ${aim}</p>
${table(comparisonRows(report))}
${verdictSentences(report).map(paragraph).join('\n')}
<h2>The job</h2>${origin(report)}
${notes.map((note) => paragraph(`Note: ${note}.`)).join('\n')}
${classTable(report)}
<h2>Candidates</h2>${plotsOf(report)}${candidateTable(report)}
${details(report)}
</html>
`;
}
