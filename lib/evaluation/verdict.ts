// Whether a budget is met, and how that is said.
import { listSome } from '../common/errors.js';
import { percent } from '../common/units.js';
import { counted } from '../data/summary.js';
import { type ClassFigures, recallKept } from './classes.js';
import { examplesToSettle, type Kept } from './estimate.js';

/** `met` holds for the whole interval, and `likely met` for the share that was measured. */
export type Verdict = 'met' | 'likely met' | 'missed';

/** A class that lost too much of its recall counts as well. */
export function verdictOn(kept: Kept, keep: number, classes: readonly ClassFigures[] = []): Verdict {
  const hasAny = (wanted: ClassFigures['state']): boolean => classes.some(({ state }) => state === wanted);
  if (kept.share < keep || hasAny('lost')) return 'missed';
  return kept.low >= keep && !hasAny('below') ? 'met' : 'likely met';
}

/** Such as `99.2% (98.1% to 100.3%)`. */
export function describeKept({ share, low, high }: Pick<Kept, 'share' | 'low' | 'high'>): string {
  return `${percent(share)} (${percent(low)} to ${percent(high)})`;
}

/** With more than this, no likely amount of data would tell. */
const MOST_TO_SETTLE = 1e6;

/** How many more examples would show on which side of the budget the share is, if these do not. */
export function moreExamplesFor(kept: Kept, keep: number, count: number): number | undefined {
  if (kept.low >= keep || kept.high < keep) return undefined;
  const more = Math.max(10, examplesToSettle(kept, keep, count) - count);
  return more < MOST_TO_SETTLE ? Number(more.toPrecision(2)) : undefined;
}

/** What follows the share kept. `noun` is what the examples are. */
export function describeVerdict(
  {
    verdict,
    kept,
    keep,
    moreExamples,
  }: { verdict: Verdict; kept: Kept; keep: number; moreExamples?: number },
  noun: string,
): string {
  const isHiddenByRounding = kept.share < keep && percent(kept.share) === percent(keep);
  const margin = isHiddenByRounding ? ' by less than 0.1 points' : '';
  const budget = `The budget of ${percent(keep)} is ${verdict}${margin}`;
  if (verdict === 'missed' && kept.share >= keep) return `${budget}, since a class lost too much.`;
  if (kept.low >= keep || kept.high < keep) return `${budget}.`;
  const doubt = verdict === 'missed' ? ', though within the noise' : '';
  const settling = moreExamples ? ` About ${counted(moreExamples, `more ${noun}`)} would settle it.` : '';
  return `${budget}${doubt}.${settling}`;
}

function describeWorst(worst: ClassFigures, keepClass: number): string {
  const { name, examples, original, result, state } = worst;
  const figures = `${percent(recallKept(worst))} of its recall: ${result} of its ${examples} cases are found, where the original finds ${original}`;
  if (state === 'kept') return `The class that fared worst, '${name}', keeps ${figures}.`;
  const chance = state === 'lost' ? 'More is lost than chance explains' : 'Chance may explain that';
  return `The class '${name}' does not keep ${percent(keepClass)} of its recall. It keeps ${figures}. ${chance}.`;
}

/** The class that fared worst, and those that could not be judged. `classes` has the worst first. */
export function describeClassesKept(classes: readonly ClassFigures[], keepClass: number): string[] {
  const namesIn = (...states: ClassFigures['state'][]): string[] =>
    classes.filter(({ state }) => states.includes(state)).map(({ name }) => `'${name}'`);
  const listed = (words: string, names: string[]): string[] =>
    names.length > 0 ? [`${words}: ${listSome(names, 6)}.`] : [];
  return [
    ...(namesIn('lost', 'below', 'kept').length > 0 ? [describeWorst(classes[0], keepClass)] : []),
    ...listed(`Also below ${percent(keepClass)}`, namesIn('lost', 'below').slice(1)),
    ...listed('Too few examples to judge, of those that the original finds', namesIn('too few')),
    ...listed('No examples at all, so nothing is known of', namesIn('absent')),
  ];
}

/** Follows a share that a stand-in gave. */
export const ESTIMATE_SENTENCE =
  'That is an estimate from passages alone, and its interval allows for that. Real queries with their judgements would settle it.';

/** What an embedder keeps beside vectors that are stored already. */
export function describeOldIndex(
  kept: Pick<Kept, 'share' | 'low' | 'high'>,
  use: string | undefined,
): string {
  const what = use === 'search' ? 'New queries against an index' : 'New vectors against those';
  return `${what} that the original made keep ${describeKept(kept)}.`;
}
