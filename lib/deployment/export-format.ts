// What every export format takes and gives.
import type { Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';

/** The flags of `export` that a format may use. */
export interface ExportSettings {
  /** Inputs like those that the model will get, to record it with and to check the files. */
  sample: Inputs;
  convertQat?: boolean;
  int8?: boolean;
}

/** What an export did: for `--json`, and as rows of a table for people. */
export interface ExportOutcome {
  report: object;
  rows: string[][];
}

/** Writes a model into a folder, and checks what it wrote. */
export type ExportFormat = (
  model: Module,
  folder: string,
  settings: ExportSettings,
) => Promise<ExportOutcome>;
