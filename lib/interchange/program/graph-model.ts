import { InputError, printable } from '../../common/errors.js';
import { checkOptions, isPlainObject } from '../../common/objects.js';
import { ABILITIES, type Abilities } from '../../nn/abilities.js';
import type { Inputs } from '../../nn/inputs.js';
import { inEvalMode, Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { withQuantizers } from '../../nn/quantizer-mode.js';
import { recording } from '../../tensor/dispatch.js';
import { tensorsIn, untracked } from '../../tensor/scope.js';
import { asTensor, type Shape, Tensor } from '../../tensor/tensor.js';
import { trace } from '../torchscript/script-model.js';
import { batchMismatchOf, inPieces, takesAnyBatch } from './fixed-batch.js';
import { asProgramReads } from './quantized-weights.js';
import { attributeOf, Program, ScriptModule } from './script-module.js';
import { imageShapeOf, inputsInOrder, type InputSpec, openAxesOf, sampleOf } from './signature.js';
import { type Body, runBody } from './steps.js';

/** All of an ONNX or torch.export file but its modules. A class, so that copies of a model share it. */
export class GraphProgram {
  /** The values that are not trained or saved. */
  readonly constants: Map<string, Tensor> = new Map();
  /** For each value that is a parameter or a buffer, its name in the model. */
  readonly members: Map<string, string> = new Map();
  /** Each convolution, with the batch norm and the ReLU that alone read its result. */
  readonly chains: string[][] = [];
  head: string | undefined;
  body: Body = { inputs: [], steps: [], outputs: [] };
  inputs: InputSpec[] = [];
  outputNames: string[] | undefined;
  /** Makes what `forward` returns of the body's outputs. */
  shapeOutputs: (outputs: unknown[]) => unknown = (outputs) => outputs;
  /** Known once a batch has had another size than the file's. */
  takesAnyBatch: boolean | undefined;
}

/** The model of an ONNX or torch.export file: a tree of its layers, which its `forward` calls as the file says. */
export class GraphModel extends ScriptModule {
  /** A file may call an axis open that its code has fixed, so sizes that have worked make the better sample. */
  private firstShapes: Shape[] | undefined;

  /** @internal */
  constructor(
    className: string,
    /** @internal */ readonly graph: GraphProgram,
  ) {
    super(new Program(className, {}));
  }

  /** @internal */
  override [ABILITIES](): Abilities {
    const { chains, head, inputs: specs, outputNames } = this.graph;
    const specsOf = (inputs: Inputs): InputSpec[] =>
      isPlainObject(inputs)
        ? Object.keys(inputs).flatMap((key) => specs.filter(({ name }) => name === key))
        : specs;
    return {
      ...super[ABILITIES](),
      chains,
      head,
      outputNames,
      imageShape: imageShapeOf(specs),
      sample: (...sizes) => sampleOf(specs, ...sizes),
      inputNames: (inputs) => specsOf(inputs).map(({ name }) => name),
      dynamicAxes: (inputs) => openAxesOf(specsOf(inputs), tensorsIn(inputs)),
    };
  }

  private moduleAt(name: string): Module {
    const found = name === '' ? this : name.split('.').reduce<unknown>(attributeOf, this);
    if (found instanceof Module) return found;
    throw new InputError(`the model has no module '${printable(name)}' any more.`);
  }

  private read(value: string): unknown {
    const member = this.graph.members.get(value);
    if (member === undefined) return this.graph.constants.get(value);
    const [ownerName, key] = splitName(member);
    const owner = this.moduleAt(ownerName);
    return asProgramReads(owner, key, attributeOf(owner, key));
  }

  private runProgram(inputs: unknown[], call: (layer: Module, input: Tensor) => unknown): unknown[] {
    return runBody(this.graph.body, inputs, {
      read: (value) => this.read(value),
      callLayer: (name, input) => asTensor(call(this.moduleAt(name), input)),
    });
  }

  /** Nothing that watches the model sees this run. */
  private runUnseen(inputs: unknown[]): unknown[] {
    const withoutHooks = (layer: Module, input: Tensor): unknown =>
      (Reflect.getPrototypeOf(layer) as Module).forward.call(layer, input);
    return withQuantizers('bypassed', () => inEvalMode(this, () => this.runProgram(inputs, withoutHooks)));
  }

  /** Takes the file's inputs in order, or one object of them by name. */
  override forward(...args: unknown[]): unknown {
    const { graph } = this;
    const inputs = inputsInOrder(graph.inputs, args);
    const run = (own: unknown[]): unknown[] => {
      const outputs = this.runProgram(own, (layer, input) => layer.forward(input));
      this.firstShapes ??= own.map((input) => (input instanceof Tensor ? input.shape : []));
      return outputs;
    };
    const mismatch = batchMismatchOf(graph.inputs, inputs);
    if (!mismatch) return graph.shapeOutputs(run(inputs));
    graph.takesAnyBatch ??= recording(undefined, () =>
      untracked(() => takesAnyBatch((own) => this.runUnseen(own), inputs, mismatch)),
    );
    return graph.shapeOutputs(graph.takesAnyBatch ? run(inputs) : inPieces(run, inputs, mismatch));
  }

  /** Writes TorchScript, traced on `sample` or on random inputs. For ONNX, use a `ModuleExporter`. */
  save(path: string, options: { sample?: Inputs } = {}): void {
    checkOptions('save', options, ['sample']);
    if (/\.(onnx|pt2)$/i.test(path)) {
      throw new InputError(
        `save() writes TorchScript, so name the file .pt. For ONNX, use a ModuleExporter; to go on later, saveCheckpoint.`,
      );
    }
    const specs = this.graph.inputs.map((spec, index) => ({
      ...spec,
      dims: this.firstShapes?.[index].slice() ?? spec.dims,
    }));
    const sample = options.sample ?? sampleOf(specs, 2);
    if (!sample) {
      throw new InputError('The model is traced in order to save it. Pass { sample } with an example input.');
    }
    trace(this, sample, { path });
  }
}

/** Puts a module or a tensor into a model, making the modules that hold it. `classOf` may know their classes. */
export function place(
  model: GraphModel,
  name: string,
  member: unknown,
  classOf?: (name: string) => string | undefined,
): Module {
  const parts = name.split('.');
  const owner = parts.slice(0, -1).reduce((parent: Module, key, depth) => {
    const known = attributeOf(parent, key);
    if (known instanceof Module) return known;
    const holder = new ScriptModule(
      new Program(classOf?.(parts.slice(0, depth + 1).join('.')) ?? 'Holder', {}),
    );
    parent.replaceMember(key, holder);
    return holder;
  }, model);
  owner.replaceMember(parts[parts.length - 1], member);
  return owner;
}
