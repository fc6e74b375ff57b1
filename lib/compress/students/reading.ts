// A student may read fewer tokens than its teacher did.
import type { Autocast } from '../../algorithms/thinning/curvature.js';
import { range } from '../../common/numbers.js';
import { mapValues } from '../../common/objects.js';
import { skipsIn } from '../../models/encoders/skipping.js';
import type { TextModel } from '../../models/encoders/text-model.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { numberIn } from '../../runtime/format/config.js';
import { tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { TeacherBatch } from '../teacher-batches.js';

type TextBatch = TeacherBatch & { inputs: Record<string, Tensor> };

/** A classifier's last block has states of first tokens alone, which stay as they are. */
const ofEachToken = (states: Tensor[], change: (state: Tensor) => Tensor): Tensor[] =>
  states.map((state) => (state.size(1) > 1 ? change(state) : state));

/** The texts have no padding, and keep the special token that ends them. */
function cutTo(maxLength: number, batch: TextBatch): TextBatch {
  const length = batch.inputs.input_ids.size(1);
  if (length <= maxLength) return batch;
  const kept = tensor([...range(maxLength - 1), length - 1], { dtype: 'int64' });
  const cut = (values: Tensor): Tensor => values.indexSelect(1, kept);
  return { ...batch, inputs: mapValues(batch.inputs, cut), states: ofEachToken(batch.states, cut) };
}

/** The inputs as it would be served them, and the teacher's states for the tokens that it reads. */
export function asReadBy(model: Module, whole: TeacherBatch, autocast: Autocast): TeacherBatch {
  const { encoder, skipsPadding } = abilitiesOf(model);
  if (!encoder || !skipsPadding) return whole;
  const student = model as TextModel;
  const batch = cutTo(numberIn(student.config, 'max_seq_length') ?? Infinity, whole as TextBatch);
  if (!skipsIn(student.config) || student.parameters()[0].device !== 'cpu') return batch;
  const { input_ids: ids, attention_mask: mask } = batch.inputs;
  const layout = autocast(() => student.layoutFor(student.readMaskOf(ids, mask)));
  return { ...batch, states: ofEachToken(batch.states, (state) => layout.pack(state)) };
}
