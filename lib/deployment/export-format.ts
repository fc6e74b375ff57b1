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

/** What an export's largest error on its sample means, as a share of the outputs' range. */
export function describeAgreement(share: number): string {
  if (share < 1e-3) return "its outputs are the model's, but for rounding that does not matter";
  const meaning =
    share <= 0.15 ? 'as is usual for int8. To see what that costs, run' : 'which is a lot. Check it with';
  return `its outputs differ by up to ${(100 * share).toFixed(1)}% of their range, ${meaning} \`sparsetorch evaluate\``;
}
