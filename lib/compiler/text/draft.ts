// Steps that name each other directly, so that passes can add and drop some before they get their positions.
import { getOrAdd, present } from '../../common/objects.js';
import type { Step, StepPostOp } from '../../runtime/format/steps.js';
import type { Tensor } from '../../tensor/tensor.js';

/** A post-op of a draft. */
export interface DraftPostOp extends Omit<StepPostOp<Tensor>, 'input'> {
  input?: Draft;
}

/** A step, with its weights in float. */
export interface Draft extends Omit<Step<Tensor>, 'inputs' | 'postOps'> {
  inputs: Draft[];
  postOps?: DraftPostOp[];
  /** The outputs of its layer that it has, where one Linear does the work of several. */
  part?: number[];
  /** Where the forward pass called its layer. */
  place?: number;
}

/** The drafts that one reads. */
export function sourcesOf({ inputs, postOps = [] }: Draft): Draft[] {
  return [...inputs, ...postOps.flatMap(({ input }) => input ?? [])];
}

/** A copy that reads other drafts. */
export function withSources(draft: Draft, convert: (source: Draft) => Draft): Draft {
  const postOps = draft.postOps?.map((own) => (own.input ? { ...own, input: convert(own.input) } : own));
  return { ...draft, inputs: draft.inputs.map(convert), postOps };
}

/** These drafts and all that they need, each after its sources. */
export function allBefore(last: readonly Draft[]): Draft[] {
  const found = new Set<Draft>();
  const visit = (draft: Draft): void => {
    if (found.has(draft)) return;
    for (const source of sourcesOf(draft)) visit(source);
    found.add(draft);
  };
  for (const draft of last) visit(draft);
  return [...found];
}

/** Rebuilds all up to `last`. `change` gets each draft with its new sources, and as it was. */
export function rewritten(last: Draft, change: (draft: Draft, before: Draft) => Draft): Draft {
  const changed = new Map<Draft, Draft>();
  const newOf = (draft: Draft): Draft => present(changed.get(draft));
  for (const draft of allBefore([last])) changed.set(draft, change(withSources(draft, newOf), draft));
  return newOf(last);
}

/** Each elementwise step becomes post-ops of the step that makes its input, if nothing else reads that. */
export function withMapsFused(last: Draft): Draft {
  const readers = new Map<Draft, Draft[]>();
  for (const draft of allBefore([last])) {
    for (const source of sourcesOf(draft)) getOrAdd(readers, source, () => []).push(draft);
  }
  return rewritten(last, (draft, before) => {
    if (draft.op !== 'map' || readers.get(before.inputs[0])?.length !== 1) return draft;
    const [maker] = draft.inputs;
    return { ...maker, postOps: [...(maker.postOps ?? []), ...(draft.postOps ?? [])] };
  });
}

/** Layers keep the order of the forward pass, so that those with one input round it once. */
export function stepsOf(last: Draft): Step<Tensor>[] {
  const layers = allBefore([last]).filter(({ place }) => place !== undefined);
  const ordered = allBefore([...layers.sort((a, b) => present(a.place) - present(b.place)), last]);
  const positions = new Map(ordered.map((draft, position) => [draft, position]));
  const positionOf = (draft: Draft): number => present(positions.get(draft));
  return ordered.map(({ part: _part, place: _place, inputs, postOps, ...step }) => ({
    ...step,
    inputs: inputs.map(positionOf),
    postOps: postOps?.map(({ input, ...postOp }) => ({ ...postOp, input: input && positionOf(input) })),
  }));
}
