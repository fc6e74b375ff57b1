// learn.html.
import { escaped, STYLE, table } from '../../common/html.js';
import { percent } from '../../common/units.js';
import type { LearnReport } from './report.js';
import { learnSentences, learnTables } from './summary.js';

const OWN_STYLE =
  'td, th { white-space: normal; text-align: left; overflow-wrap: anywhere; min-width: 5em; }';

/** The whole report. */
export function learnPage(report: LearnReport): string {
  const { data, encoder, teachers, notes } = report;
  const title = escaped(`What was learnt from ${data}`);
  const tried = [
    ['Teacher', 'On the examples that chose'],
    ...teachers.map(({ name, value }) => [name, percent(value)]),
  ];
  const tables = {
    ...learnTables(report),
    ...(teachers.length > 0 && { [`The teachers that were made of ${encoder}`]: tried }),
  };
  const sentences = [...learnSentences(report), ...notes.map((note) => `Note: ${note}.`)];
  return [
    '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
    `<title>${title}</title><style>${STYLE}\n${OWN_STYLE}</style><h1>${title}</h1>`,
    ...sentences.map((sentence) => `<p>${escaped(sentence)}</p>`),
    ...Object.entries(tables).map(([heading, rows]) => `<h2>${escaped(heading)}</h2>${table(rows)}`),
    '</html>',
  ].join('\n');
}
