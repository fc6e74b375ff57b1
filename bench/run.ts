// npm run bench [-- NAME...]: measures tables of docs/performance.md, and rewrites them there.
// A case's name measures that case alone, and leaves the page as it is.
import { spawnSync } from 'node:child_process';
import { browserTable } from './browser.js';
import { cascadeTable } from './cascade.js';
import { tableOfCases } from './case.js';
import { inferenceCases } from './cases/inference.js';
import { peakCases } from './cases/peak.js';
import { pruningCases } from './cases/pruning.js';
import { quantizationCases } from './cases/quantization.js';
import { trainingCases } from './cases/training.js';
import { compressTable } from './compress.js';
import { embeddingsTable } from './embeddings.js';
import { ggufTable } from './gguf.js';
import { grdaTable } from './grda.js';
import { importedTable } from './imported.js';
import { learningTable } from './learning.js';
import { describeCpu, describeVersions } from './machine.js';
import { modelsTable } from './models.js';
import { depthTable, oneshotTable } from './oneshot.js';
import { passagesTable } from './passages.js';
import { peerPython } from './python-peers.js';
import { runtimeTable } from './runtime.js';
import { searchTable } from './search.js';
import { servingTable } from './serving.js';
import { sharingTable } from './sharing.js';
import { tokenizerTable } from './tokenizer.js';
import { startTable } from './start.js';
import { verdictTable } from './verdict.js';
import { heading, line, rewritePage, type Table } from './table.js';

const TABLES: Record<string, Table> = {
  learn: learningTable,
  compress: compressTable,
  cascade: cascadeTable,
  verdict: verdictTable,
  passages: passagesTable,
  search: searchTable,
  models: modelsTable,
  runtime: runtimeTable,
  serving: servingTable,
  start: startTable,
  tokenizer: tokenizerTable,
  embeddings: embeddingsTable,
  browser: browserTable,
  imported: importedTable,
  inference: tableOfCases(inferenceCases, ['onnxruntime', 'torch']),
  peak: tableOfCases(peakCases, []),
  gguf: ggufTable,
  oneshot: oneshotTable,
  depth: depthTable,
  training: tableOfCases(trainingCases, ['torch', 'transformers']),
  grda: grdaTable,
  sharing: sharingTable,
  kernels: tableOfCases([...pruningCases, ...quantizationCases], ['torch', 'numpy', 'llmcompressor']),
};

function stop(message: string): never {
  console.error(message);
  process.exit(2);
}

const wanted = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(TABLES);
const namesOf = ([name, { cases = [] }]: [string, Table]): string[] => [name, ...cases];
const unknown = wanted.find((name) => !Object.entries(TABLES).flatMap(namesOf).includes(name));
if (unknown !== undefined) {
  const choices = Object.entries(TABLES).map((entry) => `  ${namesOf(entry).join(', ')}`);
  stop(`Nothing is named '${unknown}'. Each line has a table, and then its cases:\n${choices.join('\n')}`);
}
const chosen = Object.entries(TABLES).filter((entry) => namesOf(entry).some((name) => wanted.includes(name)));
for (const [name, { needs = {} }] of chosen) {
  const missing = Object.keys(needs).find((variable) => !process.env[variable]);
  if (missing) stop(`For the table '${name}', set ${missing} to ${needs[missing]}. Or name other tables.`);
}

async function measure(name: string, table: Table): Promise<void> {
  const python = peerPython();
  const isWhole = wanted.includes(name);
  const caption = `${describeCpu()}; ${describeVersions(python, table.peers)}. \`npm run bench -- ${name}\``;
  const lines = [heading(table)];
  console.log(`\n${caption}\n\n${lines[0]}`);
  for await (const row of table.rows({ python, isWanted: (own) => isWhole || wanted.includes(own) })) {
    lines.push(line(row));
    console.log(line(row));
  }
  if (isWhole) await rewritePage(name, `${lines.join('\n')}\n\n${caption}`);
}

if (chosen.length === 1) {
  await measure(...chosen[0]);
} else {
  // A process for each, since two versions of ONNX Runtime cannot share one.
  for (const entry of chosen) {
    const own = namesOf(entry).filter((name) => wanted.includes(name));
    const { status } = spawnSync(process.execPath, [process.argv[1], ...own], { stdio: 'inherit' });
    if (status !== 0) process.exitCode = 1;
  }
}
