// A text model as the runtime's steps, from its forward pass. The runtime takes each text by itself, with no padding.
import { captureGraph } from '../../graph/capture.js';
import { type Graph, outputsOf } from '../../graph/graph.js';
import { firstTierOf } from '../../models/encoders/first-tier.js';
import { skipsIn } from '../../models/encoders/skipping.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { maxTokensOf } from '../../models/registry.js';
import { deviceOf } from '../../nn/inputs.js';
import type { Module } from '../../nn/module.js';
import { withQuantizers } from '../../nn/quantizer-mode.js';
import type { RuntimeProgram } from '../../runtime/format/program.js';
import { sentenceSettingsIn } from '../../runtime/tasks/sentence-settings.js';
import { TASKS } from '../../tasks/registry.js';
import { full } from '../../tensor/create.js';
import { tensorsIn, untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { withLinears } from '../products.js';
import { stepsOf, withMapsFused } from './draft.js';
import { Drafter } from './drafter.js';
import { endingEarly } from './first-token.js';
import { withStoredWeights } from './storage.js';
import { Trace } from './trace.js';

const SAMPLE_TOKENS = 4;
const SAMPLE_ID = 2;

/** The graph of `forward` for one text of any length. The runtime scales activations as they come, so no quantizer is in it. */
export function captureText(
  model: Module,
  forward: (ids: Tensor, mask: Tensor, types: Tensor) => unknown,
): Graph {
  const options = { dtype: 'int64', device: deviceOf(model) } as const;
  const sample = [SAMPLE_ID, 1, 0].map((value) => full([1, SAMPLE_TOKENS], value, options));
  const axes = sample.map(() => ({ 1: 'sequence' }));
  const graph = withQuantizers('bypassed', () =>
    captureGraph(model, sample, axes, (inputs) =>
      forward(...(tensorsIn(inputs) as [Tensor, Tensor, Tensor])),
    ),
  );
  return withLinears(graph);
}

/** With `quantizesAll`, float layers become int8 too. Its tensors belong to the caller's scope. */
export function textProgramOf(model: TextModel, quantizesAll: boolean): RuntimeProgram<Tensor> {
  const graph = captureText(model, (ids, mask, types) => model.forwardWhole(ids, mask, types));
  const maxTokens = maxTokensOf(model.config);
  const own = untracked(() => {
    const drafter = new Drafter(new Trace(graph), maxTokens);
    const whole = drafter.draftOfResult(outputsOf(graph)[0][1]);
    // With a prompt left out, the first token that counts is another.
    const last = sentenceSettingsIn(model.config).includesPrompt ? endingEarly(whole) : whole;
    const steps = stepsOf(withMapsFused(withStoredWeights(last, model, quantizesAll)));
    const signature = {
      outputs: model.taskName ? [...TASKS[model.taskName].head.outputNames] : ['last_hidden_state'],
      max_tokens: maxTokens,
      positions_after: drafter.positionsAfter,
      skips: skipsIn(model.config),
    };
    return { signature, steps, outputs: [{ step: steps.length - 1 }] };
  });
  const tier = firstTierOf(model);
  if (!tier) return own;
  const { steps, outputs } = textProgramOf(tier.model, quantizesAll);
  const strangeness = Uint8Array.from(tier.strangeness.data() as Float32Array);
  return { ...own, firstTier: { steps, outputs, rule: tier.rule, strangeness } };
}
