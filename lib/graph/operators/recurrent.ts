// Recurrent layers, as one ONNX operator for each layer of a stack.
import { range } from '../../common/numbers.js';
import type { Value } from '../graph.js';
import type { Attributes, Lowering } from './lowering.js';
import { slice } from './shapes.js';
import type { Operators, OperatorTraits } from './traits.js';

/** For each of ONNX's gates, its place among PyTorch's. */
export const GATE_ORDERS = { LSTM: [0, 3, 1, 2], GRU: [1, 0, 2], RNN: [0] };

const recurrent =
  (opType: keyof typeof GATE_ORDERS, attributesFor: (directions: number) => Attributes): Lowering =>
  (b, args) => {
    if (args.input === undefined) b.refuse('packed sequences are not exported');
    if (args.get<boolean>('train') && args.get('dropout') > 0) b.refuse('it is in training mode');
    const parameters = args.get<Value[]>('params');
    const states = [args.get<Value | Value[]>('hx')].flat();
    const layers = args.get('num_layers');
    const directions = args.get<boolean>('bidirectional') ? 2 : 1;
    const hasBiases = args.get<boolean>('has_biases');
    const each = hasBiases ? 4 : 2;
    if (parameters.length !== layers * directions * each) b.refuse('projections are not exported');
    const [width] = b.fixed(parameters[1].dims[1]);
    const rows = b.literal(
      GATE_ORDERS[opType].flatMap((gate) => range(width).map((row) => gate * width + row)),
    );
    const turned = (x: string): string =>
      args.get<boolean>('batch_first') ? b.op('Transpose', [x], { perm: [1, 0, 2] }) : x;
    const joined = (parts: string[], axis: number = 0): string => b.op('Concat', parts, { axis });

    let sequence = turned(b.input(args.input));
    const lastStates = range(layers).map((layer) => {
      const stacked = (kind: number): string =>
        joined(
          range(directions).map((direction) => {
            const own = b.input(parameters[(layer * directions + direction) * each + kind]);
            return b.op('Unsqueeze', [b.op('Gather', [own, rows]), b.literal([0])]);
          }),
        );
      const biases = hasBiases ? joined([stacked(2), stacked(3)], 1) : '';
      const first = states.map((state) =>
        slice(b, b.input(state), [0], [layer * directions, (layer + 1) * directions, 1]),
      );
      const [outputs, ...last] = b.ops(
        opType,
        [sequence, stacked(0), stacked(1), biases, '', ...first],
        {
          hidden_size: width,
          direction: directions === 2 ? 'bidirectional' : 'forward',
          ...attributesFor(directions),
        },
        1 + states.length,
      );
      sequence = b.op('Reshape', [
        b.op('Transpose', [outputs], { perm: [0, 2, 1, 3] }),
        b.literal([0, 0, -1]),
      ]);
      return last;
    });
    return [turned(sequence), ...states.map((_, kind) => joined(lastStates.map((last) => last[kind])))];
  };

const stack = (onnx: Lowering): OperatorTraits => ({ factors: ['params'], onnx });

/** The operator table's recurrent layers. */
export const RECURRENT_OPERATORS: Operators = {
  lstm: stack(recurrent('LSTM', () => ({}))),
  gru: stack(recurrent('GRU', () => ({ linear_before_reset: 1 }))),
  rnn_tanh: stack(recurrent('RNN', () => ({}))),
  rnn_relu: stack(
    recurrent('RNN', (directions) => ({ activations: { strings: range(directions).map(() => 'Relu') } })),
  ),
};
