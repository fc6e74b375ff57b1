// Operators that a program runs as the simpler ones that they stand for, which every pass and quantizer knows.
import { InputError } from '../../common/errors.js';
import { product } from '../../common/numbers.js';
import { stack, tensor, where } from '../../tensor/create.js';
import { call, isRecording, resolveOperator } from '../../tensor/dispatch.js';
import { dtypeCode } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import { invokeQuantized } from './quantized-weights.js';

type Optional = Tensor | null | undefined;
type Tensors<Name extends string> = Record<Name, Tensor>;
type Expansion = (args: never) => unknown;

/** A list of sizes as a tensor. A capture must see how it is made, to follow it to other sizes. */
export function sizesAsTensor(sizes: readonly number[]): Tensor {
  if (!isRecording() || sizes.length === 0) return tensor(sizes, { dtype: 'int64' });
  return stack(sizes.map((size) => call('scalar_tensor', size, dtypeCode('int64'))));
}

const linear = (input: Tensor, weight: Tensor, bias: Optional): Tensor =>
  invokeQuantized('linear', [input, weight, bias]) as Tensor;

/** The padding of each batch that PyTorch would have made a nested tensor. */
const paddings = new WeakMap<Tensor, Tensor>();

interface Attention extends Tensors<'qkv_weight' | 'qkv_bias' | 'proj_weight' | 'proj_bias'> {
  mask?: Optional;
  /** 0 for `[tokens, tokens]`, 1 for `[batch, tokens]`, 2 for each head. */
  mask_type?: number | null;
}

function attend(inputs: Tensor[], heads: number, layer: Attention): { output: Tensor; shares: () => Tensor } {
  const weights = invokeQuantized('chunk', [layer.qkv_weight, 3, 0]) as Tensor[];
  const biases = layer.qkv_bias.chunk(3);
  const [query, key, value] = inputs.map((input, at) =>
    linear(input, weights[at], biases[at]).reshape(input.size(0), input.size(1), heads, -1).transpose(1, 2),
  );
  const padding = paddings.get(inputs[1]) ?? (layer.mask_type === 1 ? layer.mask : undefined);
  const allowed = (padding ? padding.unsqueeze(1).unsqueeze(1) : layer.mask)?.eq(0);
  const attended = call('scaled_dot_product_attention', query, key, value, allowed);
  const scores = (): Tensor => query.matmul(key.transpose(2, 3)).mul(query.size(3) ** -0.5);
  return {
    output: linear(attended.transpose(1, 2).flatten(2), layer.proj_weight, layer.proj_bias),
    shares: () => (allowed ? where(allowed, scores(), -Infinity) : scores()).softmax(-1),
  };
}

function multiHeadAttention(
  args: Attention &
    Tensors<'query' | 'key' | 'value'> & {
      num_head: number;
      need_weights: boolean;
      average_attn_weights: boolean;
    },
): unknown {
  const { output, shares } = attend([args.query, args.key, args.value], args.num_head, args);
  if (!args.need_weights) return [output, null];
  return [output, args.average_attn_weights ? shares().mean(1) : shares()];
}

type EncoderLayer = Attention &
  Tensors<'src' | `${'norm' | 'ffn'}_${'weight' | 'bias'}_${1 | 2}`> & {
    num_heads: number;
    use_gelu: boolean;
    norm_first: boolean;
    eps: number;
  };

function encoderLayer(layer: EncoderLayer): Tensor {
  const padding = paddings.get(layer.src);
  const masked = padding ? { ...layer, mask: padding, mask_type: 1 } : layer;
  const attention = (x: Tensor): Tensor => attend([x, x, x], layer.num_heads, masked).output;
  const feedForward = (x: Tensor): Tensor => {
    const hidden = call(layer.use_gelu ? 'gelu' : 'relu', linear(x, layer.ffn_weight_1, layer.ffn_bias_1));
    return linear(hidden, layer.ffn_weight_2, layer.ffn_bias_2);
  };
  const residual = (x: Tensor, part: (own: Tensor) => Tensor, place: 1 | 2): Tensor => {
    const norm = (own: Tensor): Tensor =>
      call(
        'layer_norm',
        own,
        [own.size(-1)],
        layer[`norm_weight_${place}`],
        layer[`norm_bias_${place}`],
        layer.eps,
      );
    return layer.norm_first ? x.add(part(norm(x))) : norm(x.add(part(x)));
  };
  const output = residual(residual(layer.src, attention, 1), feedForward, 2);
  if (padding) paddings.set(output, padding);
  return output;
}

function nestedFromMask({ t, mask }: Tensors<'t' | 'mask'>): Tensor {
  const batch = t.view(t.shape);
  paddings.set(batch, mask.logicalNot());
  return batch;
}

function toPadded({ self, padding }: { self: Tensor; padding: number }): Tensor {
  const mask = paddings.get(self);
  if (!mask) throw new InputError('nested tensors are not supported.');
  return self.maskedFill(mask.unsqueeze(-1), padding);
}

type Cell<State> = Tensors<'input' | 'w_ih' | 'w_hh'> & { hx: State; b_ih?: Optional; b_hh?: Optional };

/** What the input and the state each add to the gates. */
function gatesOf(cell: Cell<unknown>, state: Tensor, count: number): Tensor[][] {
  return [linear(cell.input, cell.w_ih, cell.b_ih), linear(state, cell.w_hh, cell.b_hh)].map((sums) =>
    sums.chunk(count, -1),
  );
}

function lstmCell(cell: Cell<Tensor[]>): Tensor[] {
  const [ofInput, ofState] = gatesOf(cell, cell.hx[0], 4);
  const [input, forget, candidate, output] = ofInput.map((gate, at) => gate.add(ofState[at]));
  const memory = forget.sigmoid().mul(cell.hx[1]).add(input.sigmoid().mul(candidate.tanh()));
  return [output.sigmoid().mul(memory.tanh()), memory];
}

function gruCell(cell: Cell<Tensor>): Tensor {
  const [ofInput, ofState] = gatesOf(cell, cell.hx, 3);
  const [reset, update] = [0, 1].map((at) => ofInput[at].add(ofState[at]).sigmoid());
  const candidate = ofInput[2].add(reset.mul(ofState[2])).tanh();
  return candidate.add(update.mul(cell.hx.sub(candidate)));
}

const plainCell =
  (activation: string) =>
  (cell: Cell<Tensor>): Tensor => {
    const [[ofInput], [ofState]] = gatesOf(cell, cell.hx, 1);
    return call(activation, ofInput.add(ofState));
  };

/** As our own operator, which ONNX export and the runtime know. */
export function fakeQuantized(
  input: Tensor,
  scale: Tensor,
  zeroPoint: Tensor,
  axis: number,
  [qmin, qmax]: number[],
): Tensor {
  const sliceLength = scale.numel() === 1 ? 1 : product(input.shape.slice(axis + 1));
  const offsets = zeroPoint.to(qmin < 0 ? 'int8' : 'uint8');
  return call('sparsetorch::fake_quantize', input, scale, offsets, sliceLength, qmin, qmax, 0);
}

function fakeQuantizeAffine(
  args: { self: Tensor; scale: Tensor | number; zero_point: Tensor | number; axis?: number } & Record<
    'quant_min' | 'quant_max',
    number
  >,
): Tensor {
  const [scale, zeroPoint] = [args.scale, args.zero_point].map((own) =>
    typeof own === 'number' ? tensor([own]) : own,
  );
  return fakeQuantized(args.self, scale, zeroPoint, args.axis ?? 0, [args.quant_min, args.quant_max]);
}

const EXPANSIONS: Partial<Record<string, Expansion>> = {
  'aten::_native_multi_head_attention': multiHeadAttention,
  'aten::_transformer_encoder_layer_fwd': encoderLayer,
  'aten::_nested_tensor_from_mask': nestedFromMask,
  'aten::to_padded_tensor': toPadded,
  'aten::lstm_cell': lstmCell,
  'aten::gru_cell': gruCell,
  'aten::rnn_tanh_cell': plainCell('tanh'),
  'aten::rnn_relu_cell': plainCell('relu'),
  'aten::fake_quantize_per_tensor_affine': fakeQuantizeAffine,
  'aten::fake_quantize_per_channel_affine': fakeQuantizeAffine,
  // libtorch has no gradient for the form that a decomposed program calls.
  'aten::copy.': ({ self, src }: Tensors<'self' | 'src'>) => self.clone().copy_(src),
  'aten::_shape_as_tensor': ({ self }: Tensors<'self'>) => sizesAsTensor(self.shape),
  'aten::nonzero_numpy': ({ self }: Tensors<'self'>) => self.nonzero().unbind(1),
  'aten::where.': ({ condition }: Tensors<'condition'>) => condition.nonzero().unbind(1),
};

/** Calls an operator, as `aten::add.Tensor` or `aten::relu.`, for a program. */
export function runOperator(name: string, args: readonly unknown[]): unknown {
  const expansion = EXPANSIONS[name] ?? EXPANSIONS[name.slice(0, name.indexOf('.'))];
  if (!expansion) return invokeQuantized(name, args);
  const named = resolveOperator(name).parameters.map(({ name: key, fallback }, at) => [
    key,
    args[at] ?? fallback,
  ]);
  return expansion(Object.fromEntries(named) as never);
}
