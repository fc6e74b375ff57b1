// The folder that `learn` writes to.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { readJsonObject, writeAtomically, writeJson } from '../common/files.js';
import { OUTPUTS, ResultFolder } from '../compress/result-folder.js';
import { stateCertainty } from '../deployment/runtime-files.js';
import { FILES } from '../formats/checkpoint.js';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import { CERTAINTY, type Certainty } from '../runtime/tasks/certainty.js';
import { learnPage } from './report/page.js';
import { LEARN_FILES, type LearnReport } from './report/report.js';

const MARKS = [LEARN_FILES.report, OUTPUTS.state];

/** Refuses a folder that cannot be written, or that holds something else. It changes no file. */
export function checkFolder(folder: string, overwrites: boolean): void {
  const isOurs = MARKS.some((name) => fs.existsSync(path.join(folder, name)));
  if (!isOurs) return new ResultFolder(folder).check(overwrites);
  if (overwrites) return;
  throw new InputError(
    `${folder} holds an earlier result. Choose another --output-dir, or pass --overwrite-output-dir.`,
  );
}

/** Removes an earlier result, once there is a teacher to take its place. */
export function clearFolder(folder: string): void {
  new ResultFolder(folder).clear();
  for (const name of [...MARKS, LEARN_FILES.page]) fs.rmSync(path.join(folder, name), { force: true });
}

/** Into every form of the model. */
export function writeCertainty(folder: string, certainty: Certainty): void {
  stateCertainty(path.join(folder, RUNTIME_FILES.model), certainty);
  const files = ['', OUTPUTS.checkpoint, OUTPUTS.onnx].map((form) => path.join(folder, form, FILES.config));
  for (const file of files.filter((own) => fs.existsSync(own))) {
    const config = { ...readJsonObject(file, 'model config'), [CERTAINTY.key]: certainty };
    writeAtomically(file, (draft) => writeJson(draft, config));
  }
}

/** As a page, and as JSON. */
export function writeLearnReport(report: LearnReport): void {
  writeAtomically(path.join(report.outputDir, LEARN_FILES.page), (draft) =>
    fs.writeFileSync(draft, learnPage(report)),
  );
  writeAtomically(path.join(report.outputDir, LEARN_FILES.report), (draft) => writeJson(draft, report));
}
