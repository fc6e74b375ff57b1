// Leaves the tokens that matter least, such as "the" and commas, out of long texts.
import { range, sum } from '../../common/numbers.js';
import { getOrAdd, present } from '../../common/objects.js';
import { skipsIn } from '../../models/encoders/skipping.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { usesDistances } from '../../models/registry.js';
import { provenanceOf } from '../../nn/provenance.js';
import { SKIPS } from '../../runtime/format/skips.js';
import { BYTES_SHARE } from '../costs.js';
import { hasLongTexts, LONG_TEXT } from '../data/set-sizes.js';
import type { Workload } from '../data/workload.js';
import type { Technique } from './technique.js';
import { tokenImportance } from './token-importance.js';

/** So many tokens are always read, which leaves queries, titles and prompts whole. */
const ALWAYS_READ = 24;
/** Of the long texts' tokens. Beyond this, words that carry meaning would go. */
const MOST_SKIPPED = 0.55;
/** A token that is rarer than this would save next to nothing. */
const LEAST_SHARE = 3e-4;

/** An id that may be skipped, with the share of the long texts' tokens that this saves. */
interface Skippable {
  id: number;
  share: number;
}

const rankings = new WeakMap<Workload, Skippable[]>();

/** The least important first. */
function rankingFor(workload: Workload): Skippable[] {
  const { sequences, words } = present(workload.text);
  const long = sequences.filter(({ ids }) => ids.length > LONG_TEXT);
  const total = sum(long.map(({ ids }) => ids.length));
  const shares = new Float64Array(words.counts.length);
  for (const { ids, body } of long) {
    for (const at of body) if (at >= ALWAYS_READ) shares[ids[at]] += 1 / total;
  }
  const importance = tokenImportance(workload);
  return range(shares.length)
    .filter((id) => shares[id] >= LEAST_SHARE && importance[id] < 1)
    .sort((a, b) => importance[a] - importance[b])
    .map((id) => ({ id, share: shares[id] }));
}

/** Fewer tokens for every block. */
export const SKIPPING: Technique = {
  name: 'skipping tokens',
  stage: 'before training',
  lastingHarm: 0.6,
  // The engine tells distances between tokens by their order, which skipping changes.
  appliesTo: ({ model }, { workload }) =>
    hasLongTexts(workload) && !usesDistances((model as TextModel).config),
  propose(student, { workload, saving }) {
    const ranking = getOrAdd(rankings, workload, () => rankingFor(workload));
    const own = student.model as TextModel;
    const ids = [...(skipsIn(own.config)?.ids ?? [])];
    const before = sum(ranking.filter(({ id }) => ids.includes(id)).map(({ share }) => share));
    const wanted = Math.min(MOST_SKIPPED, before + ((1 - before) * saving) / (1 - BYTES_SHARE));
    let skipped = before;
    for (const { id, share } of ranking.filter((other) => !ids.includes(other.id))) {
      if (skipped + share / 2 > wanted) break;
      ids.push(id);
      skipped += share;
    }
    if (skipped === before) return undefined;
    const model = own.clone();
    provenanceOf(model).config = { ...own.config, [SKIPS.key]: { from: ALWAYS_READ, ids } };
    return {
      model,
      move: { skippedShare: skipped },
      saving: ((1 - BYTES_SHARE) * (skipped - before)) / (1 - before),
    };
  },
  describe: ({ skippedShare }) =>
    skippedShare ? [`skips ${Math.round(100 * skippedShare)}% of tokens`] : [],
  recipeOf: () => [],
  unsaid: ({ skippedShare }) =>
    skippedShare ? [`It was taught to skip ${Math.round(100 * skippedShare)}% of the tokens.`] : [],
};
