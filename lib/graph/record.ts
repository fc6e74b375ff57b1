import { describeValue } from '../common/errors.js';
import { isPlainObject, mapValues } from '../common/objects.js';
import { intercept } from '../nn/hooks.js';
import { type Inputs, runModel } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { type Operator, type Recorder, recording } from '../tensor/dispatch.js';
import type { Handle } from '../tensor/native.js';
import { discarding, tensorsIn } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';
import {
  type Argument,
  CaptureError,
  describeScope,
  type Graph,
  type Node,
  type Structure,
  Value,
  valuesIn,
  withoutDeadNodes,
} from './graph.js';
import { traitsOf } from './operators/table.js';

function kindOf({ name }: Operator): string {
  return name.replace(/^.*::|\..*$/g, '').replace(/(?<!_)_$/, '');
}

class GraphRecorder implements Recorder {
  readonly nodes: Node[] = [];
  readonly scopes: string[] = [''];
  private readonly values = new Map<Handle, Value>();
  private readonly fromInputs = new Set<Value>();
  /** Values that may share storage, and those that an in-place operator on another has outdated. */
  private readonly views = new Map<Value, Value[]>();
  private readonly outdated = new Map<Value, Node>();

  constructor(private readonly names: ReadonlyMap<Tensor, string>) {}

  private get scope(): string {
    return this.scopes[this.scopes.length - 1];
  }

  private define(tensor: Tensor): Value {
    const value = new Value(tensor.dtype, [tensor.shape]);
    this.values.set(tensor.handle, value);
    return value;
  }

  input(tensor: Tensor): Value {
    const value = this.define(tensor);
    this.fromInputs.add(value);
    return value;
  }

  valueOf(tensor: Tensor): Value {
    const known = this.values.get(tensor.handle);
    const change = known && this.outdated.get(known);
    if (change) {
      throw new CaptureError(
        `${change.kind}_ in ${describeScope(change.scope)} changes a tensor through a view of it, which a graph cannot express. ` +
          'Compute a new tensor instead.',
      );
    }
    return (
      known ??
      Object.assign(this.define(tensor), { constant: tensor.detach().keep(), name: this.names.get(tensor) })
    );
  }

  private argument(value: unknown): Argument {
    if (value instanceof Tensor) return this.valueOf(value);
    if (isPlainObject(value)) return Number(value.float);
    return Array.isArray(value) ? value.map((item) => this.argument(item)) : ((value ?? null) as Argument);
  }

  read(tensor: Tensor): void {
    if (!this.fromInputs.has(this.valueOf(tensor))) return;
    throw new CaptureError(
      `${describeScope(this.scope)} reads a tensor's values into JavaScript, so a graph would hold only this input's result. ` +
        'Use tensor operations such as where() instead of item() or data().',
    );
  }

  called(operator: Operator, given: readonly unknown[], result: unknown): void {
    const kind = kindOf(operator);
    const results = tensorsIn(result);
    if (results.length === 0) {
      if (!traitsOf(kind).describesShape) for (const tensor of tensorsIn(given)) this.read(tensor);
      return;
    }
    const args = operator.parameters.map(({ fallback }, index) =>
      this.argument(given[index] === undefined ? fallback : given[index]),
    );
    const node: Node = {
      operator,
      kind,
      args,
      outputs: results.map((tensor) => this.define(tensor)),
      scope: this.scope,
    };
    this.nodes.push(node);
    const sources = valuesIn(args);
    if (sources.some((value) => this.fromInputs.has(value))) {
      for (const output of node.outputs) this.fromInputs.add(output);
    }
    if (!operator.returnsView) return;
    const relatives = this.views.get(sources[0]) ?? [sources[0]];
    if (operator.returnsSelf) for (const relative of relatives) this.outdated.set(relative, node);
    relatives.push(...node.outputs);
    for (const relative of relatives) this.views.set(relative, relatives);
  }

  structure(output: unknown): Structure<Value> {
    if (output instanceof Tensor) return this.valueOf(output);
    if (output === null || output === undefined) return null;
    if (Array.isArray(output)) return output.map((item) => this.structure(item));
    if (isPlainObject(output)) return mapValues(output, (item) => this.structure(item));
    throw new CaptureError(
      `The model must return tensors, or arrays or objects of them, but returned ${describeValue(output)}.`,
    );
  }
}

/** Runs the model once, and notes what it does. */
export function recordGraph(model: Module, inputs: Inputs): Graph {
  const recorder = new GraphRecorder(
    new Map([...model.namedParameters(), ...model.namedBuffers()].map(([name, tensor]) => [tensor, name])),
  );
  const hooks = model
    .namedModules()
    .filter(([, module]) => !module.isInternal)
    .map(([name, module]) =>
      intercept(module, 'trace', (_, args, next) => {
        recorder.scopes.push(name);
        const output = next(...args);
        recorder.scopes.pop();
        return output;
      }),
    );
  try {
    const values = tensorsIn(inputs).map((tensor) => recorder.input(tensor));
    let outputs: Structure<Value> = null;
    discarding(() => {
      outputs = recorder.structure(recording(recorder, () => runModel(model, inputs)));
    });
    return withoutDeadNodes({ inputs: values, nodes: recorder.nodes, outputs });
  } finally {
    for (const hook of hooks) hook.remove();
  }
}
