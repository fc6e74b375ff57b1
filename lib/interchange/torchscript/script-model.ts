import fs from 'node:fs';
import { quantizersIn } from '../../algorithms/quantization/fake-quantize.js';
import { InputError, messageOf, warn } from '../../common/errors.js';
import { reading, writeAtomically } from '../../common/files.js';
import { range } from '../../common/numbers.js';
import { checkOptions, present } from '../../common/objects.js';
import { ZipArchive } from '../../common/zip.js';
import { captureFlexibly, captureGraph, type DynamicAxes } from '../../graph/capture.js';
import { ABILITIES, type Abilities } from '../../nn/abilities.js';
import { type Inputs, mapInputs } from '../../nn/inputs.js';
import { checkModule, type Module } from '../../nn/module.js';
import { splitName } from '../../nn/names.js';
import { Parameter } from '../../nn/parameter.js';
import { randint } from '../../tensor/create.js';
import { native, type NativeScript } from '../../tensor/native.js';
import { tidy } from '../../tensor/scope.js';
import { asTensor, isTensor, Tensor } from '../../tensor/tensor.js';
import { type Program, ScriptModule } from '../program/script-module.js';
import { emitScript } from './emit.js';
import { type Origin, readScript } from './read.js';

const SAMPLE_TOKENS = 16;

/** The options of `jit.trace`. */
export interface TraceOptions {
  /** Also saves the file. */
  path?: string;
  /** For each input, the axes that may vary, as `[{ 0: 'batch' }]`. The default is as for ONNX. */
  dynamicAxes?: DynamicAxes;
}

/** The whole of a TorchScript file. */
export class ScriptModel extends ScriptModule {
  /** Returns the first input. A function, so that it is no part of the tree. */
  private firstInputs: (() => Inputs) | undefined;

  /** @internal */
  constructor(
    program: Program,
    /** @internal */ readonly origin: Origin,
  ) {
    super(program);
  }

  /** @internal */
  override [ABILITIES](): Abilities {
    const sample = (batchSize: number, length: number = SAMPLE_TOKENS): Inputs | undefined => {
      const { idCounts } = this.origin;
      const required = this.program.methods.forward.parameters
        .slice(1)
        .filter(({ fallback }) => fallback === undefined);
      // Beside token ids, a model takes their mask or their types, for which ones will do.
      const inputAt = (position: number): Tensor =>
        randint(idCounts.has(position) ? 0 : 1, idCounts.get(position) ?? 2, [batchSize, length]);
      return idCounts.has(0) ? range(required.length).map(inputAt) : undefined;
    };
    const parameterNames = this.program.methods.forward?.parameters
      .slice(1)
      .flatMap(({ name, fallback }) => (fallback === undefined ? name : []));
    return { ...super[ABILITIES](), head: this.origin.head, sample, parameterNames };
  }

  override forward(...inputs: unknown[]): unknown {
    const outputs = super.forward(...inputs);
    const given = inputs.length === 1 && !Array.isArray(inputs[0]) ? inputs[0] : inputs;
    const isFlat = given instanceof Tensor || Object.values(given as object).every(isTensor);
    if (!this.firstInputs && isFlat) {
      const copy = mapInputs(given as Inputs, (input) => input.detach().clone().keep());
      this.firstInputs = () => copy;
    }
    return outputs;
  }

  /**
   * Writes a file that `torch.jit.load` opens: the original code with the present weights. A quantized
   * model is traced anew instead, on `sample` or on the first input that it saw.
   */
  save(path: string, options: { sample?: Inputs } = {}): void {
    checkOptions('save', options, ['sample']);
    if (quantizersIn(this).length > 0) {
      const sample = options.sample ?? this.firstInputs?.();
      if (!sample) {
        throw new InputError(
          'A quantized model is traced in order to save it. Pass { sample } with an example input.',
        );
      }
      trace(this, sample, { path });
      return;
    }
    for (const [name, { script, tensors }] of this.origin.modules) {
      const module = this.getSubmodule(name);
      const members = new Map(module.members());
      native().setScriptTraining(script, module.training);
      for (const key of tensors) {
        native().setScriptTensor(script, key, asTensor(members.get(key)).handle, 'other');
      }
      // A recurrent layer's list must go on naming the same tensors.
      for (const [key, list] of members) {
        if (Array.isArray(list) && list.length > 0 && list.every((item) => item instanceof Parameter)) {
          native().setScriptTensors(
            script,
            key,
            list.map(({ handle }) => handle),
          );
        }
      }
    }
    writeAtomically(path, (draft) =>
      native().saveScript(present(this.origin.modules.get('')?.script), draft),
    );
  }
}

function modelOf(script: NativeScript): ScriptModel {
  return tidy(() => readScript(script, (program, origin) => new ScriptModel(program, origin)));
}

/** True for a file that torch.jit.save wrote. */
export function isTorchScript(path: string): boolean {
  return ZipArchive.open(path, 'model file')?.find('constants.pkl') !== undefined;
}

function describeLimits({ isFrozen, readsMode, fixedModes }: Origin): string | undefined {
  if (isFrozen) {
    return 'is frozen: its weights are constants with no names. It runs, teaches and exports, but cannot be trained, pruned or quantized. For that, save it without torch.jit.freeze.';
  }
  if (readsMode || fixedModes.size === 0) return undefined;
  const mode = fixedModes.has(true) ? 'training' : 'eval';
  return (
    `was traced in ${mode} mode. Its BatchNorm and Dropout layers follow train() and eval() here, but any other code that depends ` +
    `on the mode stays in ${mode} mode, and so does all of the file when it is saved back.`
  );
}

/** Opens a traced or scripted file. It is a program, so open only files that you trust. */
export function load(path: string): ScriptModel {
  reading(path, 'TorchScript file', () => fs.accessSync(path));
  if (!isTorchScript(path)) {
    throw new InputError(
      `${path} is no TorchScript file. If torch.save wrote it, create its model and call loadCheckpoint(model, path).`,
    );
  }
  let model: ScriptModel;
  try {
    model = modelOf(native().loadScript(path));
  } catch (error) {
    throw new InputError(`Cannot load ${path}: ${messageOf(error).trim().split('\n').slice(0, 2).join(' ')}`);
  }
  const limits = describeLimits(model.origin);
  if (limits) warn(`${path} ${limits}`);
  return model;
}

/** Captures a module in eval mode as TorchScript, with its names. The result shares its weights. */
export function trace(model: Module, sample: Inputs, options: TraceOptions | string = {}): ScriptModel {
  checkModule(model);
  const { path, dynamicAxes } =
    typeof options === 'string' ? { path: options, dynamicAxes: undefined } : options;
  if (typeof options !== 'string') checkOptions('jit.trace', options, ['path', 'dynamicAxes']);
  const traced = tidy(() => {
    const graph = dynamicAxes
      ? captureGraph(model, sample, dynamicAxes)
      : captureFlexibly(model, sample).graph;
    const { methods, constants } = emitScript(graph, sample);
    const scripts = new Map<string, NativeScript>();
    for (const [name, module] of model.namedModules({ removeDuplicate: false })) {
      const [parent, key] = splitName(name);
      const script = native().createScript(
        `__torch__.sparsetorch.${module.classNames()[0].replace(/\W/g, '_') || 'Module'}`,
        scripts.get(parent),
        key,
      );
      scripts.set(name, script);
      for (const [field, tensor] of [
        ...module.namedParameters({ recurse: false }),
        ...module.namedBuffers({ recurse: false }),
      ]) {
        native().setScriptTensor(
          script,
          field,
          tensor.handle,
          tensor instanceof Parameter ? 'parameter' : 'buffer',
        );
      }
    }
    for (const [name, tensor] of constants) {
      native().setScriptTensor(
        present(scripts.get(splitName(name)[0])),
        splitName(name)[1],
        tensor.handle,
        'other',
      );
    }
    for (const { module, source } of methods) native().defineScript(present(scripts.get(module)), source);
    return modelOf(present(scripts.get('')));
  });
  if (path !== undefined) traced.save(path);
  return traced;
}
