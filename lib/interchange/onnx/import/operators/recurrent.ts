// LSTM, GRU and RNN: by libtorch's layers where those do the same, and otherwise a step at a time.
import { InputError } from '../../../../common/errors.js';
import { range } from '../../../../common/numbers.js';
import { GATE_ORDERS } from '../../../../graph/operators/recurrent.js';
import { linear } from '../../../../nn/functional.js';
import { cat, stack, where, zeros } from '../../../../tensor/create.js';
import { callForMany } from '../../../../tensor/dispatch.js';
import type { Tensor } from '../../../../tensor/tensor.js';
import type { ImportedNode } from '../node.js';
import { ELEMENTWISE_OPERATORS } from './elementwise.js';
import type { Operator, Operators, Optional } from './operator.js';

type Kind = keyof typeof GATE_ORDERS;
type Activation = (x: Tensor) => Tensor;

const USUAL_ACTIVATIONS = { LSTM: ['Sigmoid', 'Tanh', 'Tanh'], GRU: ['Sigmoid', 'Tanh'], RNN: ['Tanh'] };

/** One direction's tensors, with gates in ONNX's order. */
interface Direction {
  /** For the input and for the state; then the biases for both. */
  parameters: Tensor[];
  peepholes: Tensor[] | undefined;
  activations: Activation[];
  isReversed: boolean;
}

/** The next states, given what the input adds to the gates. */
type Cell = (node: ImportedNode, direction: Direction, ofInput: Tensor, states: Tensor[]) => Tensor[];

const CELLS: Record<Kind, Cell> = {
  LSTM(_, { parameters, peepholes, activations: [f, g, h] }, ofInput, [hidden, memory]) {
    const gates = ofInput.add(linear(hidden, parameters[1], parameters[3])).chunk(4, 1);
    const gate = (at: number, seen: Tensor): Tensor =>
      f(peepholes ? gates[at].add(peepholes[at].mul(seen)) : gates[at]);
    const next = gate(2, memory)
      .mul(memory)
      .add(gate(0, memory).mul(g(gates[3])));
    return [gate(1, next).mul(h(next)), next];
  },
  GRU(node, { parameters, activations: [f, g] }, ofInput, [hidden]) {
    const inputs = ofInput.chunk(3, 1);
    const weights = parameters[1].chunk(3);
    const biases = parameters[3].chunk(3);
    const ofState = (at: number, state: Tensor): Tensor => linear(state, weights[at], biases[at]);
    const [update, reset] = [0, 1].map((at) => f(inputs[at].add(ofState(at, hidden))));
    const recalled = node.flag('linear_before_reset')
      ? reset.mul(ofState(2, hidden))
      : ofState(2, reset.mul(hidden));
    const candidate = g(inputs[2].add(recalled));
    return [candidate.add(update.mul(hidden.sub(candidate)))];
  },
  RNN: (_, { parameters, activations: [f] }, ofInput, [hidden]) => [
    f(ofInput.add(linear(hidden, parameters[1], parameters[3]))),
  ],
};

/** The outputs `[time, batch, width]`, and then the last states. */
function stepByStep(
  kind: Kind,
  node: ImportedNode,
  x: Tensor,
  direction: Direction,
  first: Tensor[],
  lengths: Optional,
): Tensor[] {
  const inputs = linear(x, direction.parameters[0], direction.parameters[2]).unbind(0);
  const outputs: Tensor[] = [];
  let states = first;
  for (const time of direction.isReversed ? range(inputs.length).reverse() : range(inputs.length)) {
    const next = CELLS[kind](node, direction, inputs[time], states);
    const isReal = lengths?.gt(time).unsqueeze(1);
    outputs[time] = isReal ? where(isReal, next[0], 0) : next[0];
    states = states.map((state, at) => (isReal ? where(isReal, next[at], state) : next[at]));
  }
  return [stack(outputs), ...states];
}

function byLibtorch(kind: Kind, x: Tensor, directions: Direction[], first: Tensor[]): Tensor[] {
  const order = GATE_ORDERS[kind];
  const reordered = (values: Tensor): Tensor => {
    const gates = values.chunk(order.length);
    return cat(order.map((_, place) => gates[order.indexOf(place)]));
  };
  const parameters = directions.flatMap((direction) => direction.parameters.map(reordered));
  const name = { LSTM: 'lstm.input', GRU: 'gru.input', RNN: 'rnn_tanh.input' }[kind];
  const [outputs, ...last] = callForMany(
    name,
    x,
    kind === 'LSTM' ? first : first[0],
    parameters,
    true,
    1,
    0,
    false,
    directions.length === 2,
    false,
  );
  return [outputs.reshape(x.size(0), x.size(1), directions.length, -1).transpose(1, 2), ...last];
}

function activationsOf(kind: Kind, node: ImportedNode, direction: number): Activation[] {
  const usual = USUAL_ACTIVATIONS[kind];
  const names = node.has('activations')
    ? node.get<string[]>('activations').slice(direction * usual.length)
    : usual;
  if (
    node.has('activation_alpha') ||
    node.flag('input_forget') ||
    !names.every((name) => Object.hasOwn(ELEMENTWISE_OPERATORS, name))
  ) {
    throw new InputError('its activations or coupled gates are not supported.');
  }
  const limit = node.number('clip', Infinity);
  return names.map(
    (name) => (x) =>
      ELEMENTWISE_OPERATORS[name](node, limit < Infinity ? x.clamp(-limit, limit) : x) as Tensor,
  );
}

const recurrent =
  (kind: Kind): Operator =>
  (
    node,
    given,
    w,
    r,
    bias: Optional,
    lengths: Optional,
    hidden: Optional,
    memory: Optional,
    peepholes: Optional,
  ) => {
    const timeFirst = (own: Tensor): Tensor => (node.flag('layout') ? own.transpose(0, 1) : own);
    const x = timeFirst(given);
    const like = { dtype: x.dtype, device: x.device };
    const way = node.text('direction', 'forward');
    const directions = range(w.size(0)).map((at) => ({
      parameters: [
        w.select(0, at),
        r.select(0, at),
        ...(bias?.select(0, at) ?? zeros([2 * w.size(1)], like)).chunk(2),
      ],
      peepholes: peepholes?.select(0, at).chunk(3),
      activations: activationsOf(kind, node, at),
      isReversed: at === 1 || way === 'reverse',
    }));
    const first = (kind === 'LSTM' ? [hidden, memory] : [hidden]).map((state) =>
      state ? timeFirst(state) : zeros([w.size(0), x.size(1), r.size(2)], like),
    );
    const names = node.get('activations', [] as string[]);
    const isUsual =
      names.every((name, at) => name === USUAL_ACTIVATIONS[kind][at % USUAL_ACTIVATIONS[kind].length]) &&
      !node.has('clip');
    const isWhole = !lengths || lengths.eq(x.size(0)).all().item() === 1;
    const fits =
      isUsual &&
      isWhole &&
      !peepholes &&
      way !== 'reverse' &&
      (kind !== 'GRU' || node.flag('linear_before_reset'));
    const slowly = (): Tensor[] => {
      const results = directions.map((own, at) =>
        stepByStep(
          kind,
          node,
          x,
          own,
          first.map((state) => state.select(0, at)),
          lengths,
        ),
      );
      return results[0].map((_, which) =>
        stack(
          results.map((result) => result[which]),
          which === 0 ? 1 : 0,
        ),
      );
    };
    const [outputs, ...last] = fits ? byLibtorch(kind, x, directions, first) : slowly();
    return [node.flag('layout') ? outputs.permute(2, 0, 1, 3) : outputs, ...last.map(timeFirst)];
  };

/** ONNX's recurrent layers. */
export const RECURRING_OPERATORS: Operators = {
  LSTM: recurrent('LSTM'),
  GRU: recurrent('GRU'),
  RNN: recurrent('RNN'),
};
