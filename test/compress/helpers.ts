import fs from 'node:fs';
import path from 'node:path';
import { compress } from 'sparsetorch';
import { scratch } from '../helpers.js';

export const wasTrained = ({ moves }) => moves.some(({ epochs }) => epochs);

/** Searches until a candidate that meets the budget passes `isEnough`, so that a slow machine gets as far as a fast one. */
export async function compressUntil(isEnough, options) {
  const outputDir = scratch();
  const state = path.join(outputDir, 'search.json');
  const controller = new AbortController();
  const watcher = setInterval(() => {
    const { candidates = [] } = fs.existsSync(state) ? JSON.parse(fs.readFileSync(state, 'utf8')) : {};
    if (candidates.some((candidate) => candidate.meetsBudget && isEnough(candidate))) controller.abort();
  }, 50);
  try {
    return await compress({ time: 60, outputDir, progress: false, signal: controller.signal, ...options });
  } finally {
    clearInterval(watcher);
  }
}
