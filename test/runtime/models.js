// Small models that between them use every step which a captured graph can become.
import * as st from 'sparsetorch';
import { recipeOf, seeded } from '../helpers.js';

const { nn } = st;
const F = nn.functional;

class Branches extends nn.Module {
  stem = new nn.Conv2d(3, 21, 3, { stride: 2, padding: 1 });
  norm = new nn.BatchNorm2d(21);
  depthwise = new nn.Conv2d(21, 21, 3, { padding: 2, dilation: 2, groups: 21 });
  squeeze = new nn.Conv2d(21, 21, 1);
  wide = new nn.Conv2d(42, 70, [2, 3], { padding: [0, 2], dilation: [1, 2], groups: 2 });
  late = new nn.BatchNorm2d(70);
  head = new nn.Linear(70 * 2 * 2, 19);

  forward(images) {
    const x = F.hardswish(this.norm.forward(this.stem.forward(images.sub(0.5).div(2))));
    const gate = this.squeeze.forward(x.mean([2, 3], { keepdim: true })).sigmoid();
    const mixed = F.leakyRelu(this.depthwise.forward(x)).mul(gate).sub(x);
    const joined = st.cat([F.maxPool2d(mixed, 3, { stride: 2, padding: 1 }), F.avgPool2d(x, 2)], 1);
    const planes = this.late.forward(this.wide.forward(joined).relu());
    const logits = this.head.forward(F.adaptiveAvgPool2d(planes, 2).flatten(1));
    return { logits, planes, shares: logits.softmax(1) };
  }
}

/** Patches of a signal, through one block of attention. */
class Patches extends nn.Module {
  patch = new nn.Conv1d(2, 36, 4, { stride: 3 });
  places = new nn.Parameter(st.randn([1, 37, 36]));
  norm = new nn.LayerNorm(36);
  attention = new nn.MultiheadAttention(36, 3, { batchFirst: true });
  gate = new nn.Linear(36, 400);
  up = new nn.Linear(36, 400);
  down = new nn.Linear(400, 36);

  forward(signal) {
    const tokens = this.patch.forward(signal).transpose(1, 2).add(this.places);
    const x = tokens.add(this.attention.forward(this.norm.forward(tokens)));
    const y = this.down.forward(F.silu(this.gate.forward(x)).mul(this.up.forward(x)));
    return F.rmsNorm(y, 36).select(1, 0).add(x.mean(1).tanh());
  }
}

/** Two inputs, by name. */
class Tabular extends nn.Module {
  first = new nn.Linear(45, 130);
  norm = new nn.BatchNorm1d(130);
  second = new nn.Linear(130, 17);

  forward({ numbers, extras }) {
    const hidden = this.norm.forward(this.first.forward(st.cat([numbers.flatten(1), extras], 1)));
    return F.logSoftmax(this.second.forward(F.gelu(hidden)).clamp(-3, 3), -1);
  }
}

const MODELS = {
  branches: [() => new Branches(), (count) => st.randn([count, 3, 20, 24])],
  patches: [() => new Patches(), (count) => st.randn([count, 2, 112])],
  tabular: [
    () => new Tabular(),
    (count) => ({ numbers: st.randn([count, 6, 7]), extras: st.randn([count, 3]) }),
  ],
};

export const MODEL_NAMES = Object.keys(MODELS);

/** The model in eval mode, with `sparsity` of its weights zero, and a maker of batches. */
export function modelOf(name, { sparsity = 0, isQuantized = false } = {}) {
  const [make, batchOf] = MODELS[name];
  const model = seeded(make).eval();
  for (const [key, value] of Object.entries(model.stateDict())) {
    if (/(norm|late)\.(weight|bias|running)/.test(key)) value.uniform_(0.5, 1.5);
    else if (value.ndim > 1) value.mul_(st.rand(value.shape).ge(sparsity)).div_(Math.sqrt(1 - sparsity));
  }
  if (isQuantized) {
    const recipe = recipeOf(
      'QuantizationModifier {quantize_linear_activations: false, exclude_module_types: [LayerNorm, MultiheadAttention]}',
    );
    st.ScheduledModifierManager.fromYaml(recipe).apply(model, { calibrationData: [batchOf(16)] });
  }
  return { model: model.eval(), batchOf };
}

/** A batch as `Model.run` takes it. */
export function arraysOf(batch) {
  const named = batch instanceof st.Tensor ? { input: batch } : batch;
  return Object.fromEntries(
    Object.entries(named).map(([name, value]) => [
      name,
      { data: Array.from(value.data(), Number), shape: value.shape },
    ]),
  );
}

export const tensorOf = ({ data, shape }) => st.tensor(data, { shape });
