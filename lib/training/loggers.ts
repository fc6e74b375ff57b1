import fs from 'node:fs';
import path from 'node:path';
import { checkText } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { wholePeriods } from '../common/timetable.js';
import type { Logger, LogRecord } from '../schedule/context.js';
import { EVENTS_FOLDER, LOG_FILE } from './output-folder.js';
import { TensorBoardLogger } from './tensorboard.js';

/** Prints what was logged to stderr, at most once every `everyEpochs` (0.1), and once more on `flush`. */
export class ConsoleLogger implements Logger {
  private readonly everyEpochs: number;
  private pending: LogRecord | undefined;
  private printedPeriod = -1;

  constructor(options: { everyEpochs?: number } = {}) {
    checkOptions('ConsoleLogger', options, ['everyEpochs']);
    this.everyEpochs = options.everyEpochs ?? 0.1;
  }

  log(record: LogRecord): void {
    this.pending = { ...record, values: { ...this.pending?.values, ...record.values } };
    const period = this.everyEpochs > 0 ? wholePeriods(record.epoch, this.everyEpochs) : NaN;
    if (period === this.printedPeriod) return;
    this.printedPeriod = period;
    this.flush();
  }

  flush(): void {
    if (!this.pending) return;
    const { epoch, step, values } = this.pending;
    const fields = Object.entries(values).map(([name, value]) => `${name}=${Number(value.toPrecision(4))}`);
    console.error(`epoch ${epoch.toFixed(2)} step ${step}: ${fields.join(' ')}`);
    this.pending = undefined;
  }
}

/** Appends each record to a file as one line: `{"step": 10, "epoch": 0.5, "loss": 0.3, ...}`. */
export class JsonLinesLogger implements Logger {
  constructor(readonly file: string) {
    checkText("JsonLinesLogger's file", file);
  }

  log({ step, epoch, values }: LogRecord): void {
    fs.mkdirSync(path.dirname(this.file), { recursive: true });
    fs.appendFileSync(this.file, `${JSON.stringify({ step, epoch, ...values })}\n`);
  }
}

/** What a command logs to in its output folder. */
export function runLoggers(outputDir: string): Logger[] {
  return [
    new JsonLinesLogger(path.join(outputDir, LOG_FILE)),
    new TensorBoardLogger(path.join(outputDir, EVENTS_FOLDER)),
  ];
}
