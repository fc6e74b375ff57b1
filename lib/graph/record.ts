import { describeValue } from '../common/errors.js';
import { isPlainObject, mapValues } from '../common/objects.js';
import { intercept } from '../nn/hooks.js';
import { type Inputs, runModel } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { type Operator, type Recorder, recording } from '../tensor/dispatch.js';
import { type Handle, native } from '../tensor/native.js';
import { discarding, tensorsIn } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';
import { Aliases } from './aliases.js';
import {
  type Argument,
  CaptureError,
  describeScope,
  type Graph,
  kindOf,
  type Node,
  type Structure,
  Value,
  valuesIn,
  withoutDeadNodes,
} from './graph.js';
import { traitsOf } from './operators/table.js';
import { Selections } from './selections.js';

class GraphRecorder implements Recorder {
  readonly nodes: Node[] = [];
  readonly scopes: string[] = [''];
  private readonly values = new Map<Handle, Value>();
  private readonly fromInputs = new Set<Value>();
  private readonly aliases = new Aliases(this.nodes);
  private readonly selections: Selections;

  constructor(
    private readonly names: ReadonlyMap<Tensor, string>,
    run: number,
  ) {
    this.selections = new Selections(run, this.nodes);
  }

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

  /** The value that a tensor first had. */
  private identityOf(tensor: Tensor): Value {
    return (
      this.values.get(tensor.handle) ??
      Object.assign(this.define(tensor), { constant: tensor.detach().keep(), name: this.names.get(tensor) })
    );
  }

  /** Adds nodes, and notes which of them depend on the inputs. */
  private growing<Result>(grow: () => Result): Result {
    const count = this.nodes.length;
    const result = grow();
    for (const { args, outputs } of this.nodes.slice(count)) {
      if (!valuesIn(args).some((value) => this.fromInputs.has(value))) continue;
      for (const output of outputs) this.fromInputs.add(output);
    }
    return result;
  }

  valueOf(tensor: Tensor): Value {
    return this.growing(() => this.aliases.contentsOf(this.identityOf(tensor), this.scope));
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
    const call = { operator, kind, args, scope: this.scope };
    const selection = traitsOf(kind).selects?.({ ...call, outputs: [] });
    if (selection && this.fromInputs.has(selection.by)) {
      const mask = tensorsIn(given).find(
        (tensor) => selection.isMask && this.valueOf(tensor) === selection.by,
      );
      this.selections.shorten(results[0], selection, mask, this.scope);
    }
    const [first] = given;
    const source = operator.returnsView && first instanceof Tensor ? first : undefined;
    const parent = source && this.identityOf(source);
    const isWrite = operator.returnsSelf && !traitsOf(kind).runsAs?.match(/reshape|transposition/);
    const outputs = results.map((tensor) =>
      isWrite ? new Value(tensor.dtype, [tensor.shape]) : this.define(tensor),
    );
    const node = { ...call, outputs };
    this.selections.follow(node, results[0]);
    this.growing(() => {
      this.nodes.push(node);
      if (!source || !parent) return;
      if (isWrite) return this.aliases.write(parent, outputs[0], this.scope);
      for (const [position, { handle }] of results.entries()) {
        if (native().sharesMemory(handle, source.handle)) this.aliases.addView(parent, node, position);
      }
    });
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

/** Runs a model, or a part of it. */
export type Forward = (inputs: Inputs) => unknown;

/** Runs the model once, and notes what it does. Runs after the first serve to find what varies, and not for their results. */
export function recordGraph(
  model: Module,
  inputs: Inputs,
  run: number = 0,
  forward: Forward = (own) => runModel(model, own),
): Graph {
  const recorder = new GraphRecorder(
    new Map([...model.namedParameters(), ...model.namedBuffers()].map(([name, tensor]) => [tensor, name])),
    run,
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
      outputs = recorder.structure(recording(recorder, () => forward(inputs)));
    });
    return withoutDeadNodes({ inputs: values, nodes: recorder.nodes, outputs });
  } finally {
    for (const hook of hooks) hook.remove();
  }
}
