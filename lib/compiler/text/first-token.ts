// Where only a text's first token is read in the end, the last block computes no other.
import { getOrAdd } from '../../common/objects.js';
import { allBefore, type Draft, rewritten, withSources } from './draft.js';

function forFirstToken(states: Draft): Draft {
  const attention = allBefore([states]).findLast(({ op }) => op === 'attention');
  const neededWhole = new Set(allBefore(attention?.inputs.slice(1) ?? [states]));
  const found = new Map<Draft, Draft>();
  const build = (draft: Draft): Draft => {
    if (neededWhole.has(draft)) return { op: 'pool', pooling: 'first', inputs: [draft] };
    // The first token's angles are all 0.
    if (draft.op === 'rotary') return firstOf(draft.inputs[0]);
    if (draft === attention) return { ...draft, inputs: draft.inputs.with(0, firstOf(draft.inputs[0])) };
    if (['linear', 'norm', 'map'].includes(draft.op)) return withSources(draft, firstOf);
    return { op: 'pool', pooling: 'first', inputs: [draft] };
  };
  const firstOf = (draft: Draft): Draft => getOrAdd(found, draft, () => build(draft));
  return firstOf(states);
}

/** For drafts whose maps are not fused yet. */
export function endingEarly(last: Draft): Draft {
  const pools = allBefore([last]).filter(({ op }) => op === 'pool');
  if (pools.length !== 1 || pools[0].pooling !== 'first') return last;
  return rewritten(last, (draft) => (draft.op === 'pool' ? forFirstToken(draft.inputs[0]) : draft));
}
