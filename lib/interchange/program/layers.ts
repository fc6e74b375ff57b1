// A file's convolutions, batch norms and dropouts become our own layers. They can then be fused and
// frozen, and follow train() and eval() even where tracing fixed one mode.
import { Dropout } from '../../nn/activations.js';
import { Conv1d, Conv2d, Conv3d } from '../../nn/convolution.js';
import type { ConvOptions } from '../../nn/functional.js';
import { type Module, withMembers } from '../../nn/module.js';
import { BatchNorm1d, BatchNorm2d, BatchNorm3d } from '../../nn/normalization.js';
import { zeros } from '../../tensor/create.js';
import { invoke, resolveOperator } from '../../tensor/dispatch.js';
import { tidy } from '../../tensor/scope.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Host } from './interpreter.js';
import { HOST, type ScriptModule } from './script-module.js';

type Settings = Record<string, unknown>;

const TORCH_LAYER = /^__torch__\.torch\.nn\.modules\..*\.(?:(Conv|BatchNorm)([123])d|Dropout)$/;

/** The arguments of the module's one tensor operator, from a dry run that skips it. */
function settingsOf(module: ScriptModule, rank: number): Settings | undefined {
  const calls: Settings[] = [];
  const host: Host = {
    ...HOST,
    setAttribute: () => undefined,
    callMethod: (_, name, args) => module.interpret(name, args, host),
    invoke(name, args) {
      const { parameters, returns } = resolveOperator(name);
      if (returns[0]?.type !== 'Tensor') return invoke(name, args);
      // A batch norm traced in training also counts its batches.
      if (!name.startsWith('aten::add')) {
        calls.push(Object.fromEntries(parameters.map((parameter, index) => [parameter.name, args[index]])));
      }
      return args[0];
    },
  };
  tidy(
    () =>
      void withMembers(module, { training: false }, () =>
        module.interpret('forward', [zeros(new Array<number>(rank).fill(2))], host),
      ),
  );
  return calls.length === 1 ? calls[0] : undefined;
}

function create(kind: string | undefined, dims: number, settings: Settings): Module | undefined {
  const { weight, running_mean: mean } = settings;
  if (kind === 'Conv' && weight instanceof Tensor && weight.ndim === dims + 2) {
    const { stride, padding, dilation, groups = 1 } = settings as ConvOptions;
    const options = { stride, padding, dilation, groups, bias: false, device: 'meta' };
    return new [Conv1d, Conv2d, Conv3d][dims - 1](
      weight.size(1) * groups,
      weight.size(0),
      weight.shape.slice(2),
      options,
    );
  }
  if (kind === 'BatchNorm' && mean instanceof Tensor) {
    const options = { eps: Number(settings.eps), momentum: Number(settings.momentum) || null, affine: false };
    return new [BatchNorm1d, BatchNorm2d, BatchNorm3d][dims - 1](mean.numel(), options);
  }
  return kind === undefined && typeof settings.p === 'number' ? new Dropout(settings.p) : undefined;
}

/** Our layer with the module's tensors, or the module itself if there is none like it. */
export function asOwnLayer(module: ScriptModule): Module {
  const [isLayer, kind, dims = '0'] = TORCH_LAYER.exec(module.program.className) ?? [];
  if (!isLayer || module.program.methods.forward?.parameters.length !== 2) return module;
  const settings = settingsOf(module, Number(dims) + 2);
  const layer = settings && create(kind, Number(dims), settings);
  if (!layer) return module;
  const tensors = module.members().filter(([, value]) => value instanceof Tensor);
  // A quantized or reparametrised layer has more in it than ours would use.
  if (module.children().length > 0 || !tensors.every(([name]) => name in layer)) return module;
  return Object.assign(layer, Object.fromEntries(tensors), { training: module.training });
}
