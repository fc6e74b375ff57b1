import { InputError } from '../../common/errors.js';
import { checkOptions, present } from '../../common/objects.js';
import { hasClass } from '../../match/modules.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { intercept, type Interceptor } from '../../nn/hooks.js';
import { checkModule, inEvalMode, type Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import { BatchNorm } from '../../nn/normalization.js';
import { quantizerMode, withQuantizers } from '../../nn/quantizer-mode.js';
import { type Recorder, recording } from '../../tensor/dispatch.js';
import { tensorsIn, untracked } from '../../tensor/scope.js';
import { asTensor } from '../../tensor/tensor.js';
import { hook, type Quantizable } from './attach.js';
import { type Convolution, followersOf, type Fusion } from './folding.js';

/** The options of `fuseModuleConvBnRelus`. */
export interface FuseOptions {
  /** False fuses a copy, and leaves the model as it is. */
  inplace?: boolean;
  /**
   * For subclasses of a batch norm: true (the default) keeps their own `forward`, `'override-only'`
   * drops it, and false refuses them.
   */
  overrideBnSubclassesForward?: boolean | 'override-only';
}

type Parent = Module & { fusedBlocks?: { fusions: Fusion[] } };

const CONVOLUTION = /^Conv[123]d$/;
const PLAIN_BATCH_NORM = /^BatchNorm[123]d$/;

/**
 * Order in a parent only suggests a block. A dry run shows whether each module runs once, on the
 * output of the one before, and whether anything else uses that output.
 */
function confirm(parent: Module, fusions: Fusion[], run: () => unknown): void {
  const calls = new Map<Module, { input: unknown; output: unknown }[]>();
  const users = new Map<unknown, Set<Module | undefined>>();
  let running: Module | undefined;
  const use = (values: unknown): void => {
    for (const tensor of tensorsIn(values)) users.set(tensor, (users.get(tensor) ?? new Set()).add(running));
  };
  const watch: Interceptor<Module> = (module, inputs, next) => {
    running = module;
    const output = next(...inputs);
    running = undefined;
    calls.set(module, [...(calls.get(module) ?? []), { input: inputs[0], output }]);
    return output;
  };
  // An operator that gives a number, such as a size, does not depend on the values.
  const recorder: Recorder = {
    called: (_, args, result) => tensorsIn(result).length > 0 && use(args),
    read: use,
  };

  const hooks = fusions
    .flatMap((fusion) => [fusion.conv, ...followersOf(fusion)])
    .map((module) => intercept(module, 'trace', watch));
  try {
    untracked(() =>
      withQuantizers('bypassed', () => inEvalMode(parent, () => use(recording(recorder, run)))),
    );
  } finally {
    for (const handle of hooks) handle.remove();
  }

  const feeds = (from: Module, to: Module): boolean => {
    const made = calls.get(from) ?? [];
    const taken = calls.get(to) ?? [];
    if (made.length !== 1 || taken.length !== 1 || made[0].output !== taken[0].input) return false;
    return [...(users.get(made[0].output) ?? [])].every((user) => user === to || user === from);
  };
  for (const fusion of fusions) {
    const chain = [fusion.conv, ...followersOf(fusion)];
    const broken = chain.slice(1).findIndex((module, index) => !feeds(chain[index], module));
    fusion.confirmed = broken < 0 ? chain.length - 1 : broken;
  }
}

const confirmOnFirstPass: Interceptor<Parent> = (parent, inputs, next) => {
  const unconfirmed = parent.fusedBlocks?.fusions.filter((fusion) => fusion.confirmed === undefined) ?? [];
  if (unconfirmed.length > 0 && quantizerMode() !== 'bypassed') {
    confirm(parent, unconfirmed, () => next(...inputs));
  }
  return next(...inputs);
};

const plainBatchNorm: Interceptor<BatchNorm> = (bn, [input]) =>
  BatchNorm.prototype.forward.call(bn, asTensor(input));

function overridesForward(bn: BatchNorm): boolean {
  // Its own `forward` may be the one that runs its hooks.
  return Reflect.get(present(Reflect.getPrototypeOf(bn)), 'forward') !== BatchNorm.prototype.forward;
}

/** The fused block that a module belongs to, if any. */
export function fusionOf(module: Quantizable): Fusion | undefined {
  return module.quantizationState?.fusion;
}

/** Makes a block of these modules, unless the convolution has one already. */
export function addFusion(parent: Parent, fusion: Fusion): void {
  if (fusionOf(fusion.conv)) return;
  for (const module of [fusion.conv, ...followersOf(fusion)]) hook(module).fusion = fusion;
  // Innermost, so that it takes the place of the subclass's `forward` alone.
  if (fusion.bn && !fusion.keepsBnForward && overridesForward(fusion.bn)) {
    intercept(fusion.bn, 'replace', plainBatchNorm);
  }
  if (!parent.fusedBlocks) intercept(parent, 'modify', confirmOnFirstPass);
  parent.fusedBlocks ??= { fusions: [] };
  parent.fusedBlocks.fusions.push(fusion);
}

/** The runs of modules that may follow one another, each with the module that calls them. */
function sequencesIn(model: Module): { prefix: string; parent: Module; children: [string, Module][] }[] {
  const { chains } = abilitiesOf(model);
  const named = new Map(model.namedModules());
  if (!chains) {
    return [...named].flatMap(([prefix, parent]) =>
      hasClass(parent, /^Module(List|Dict)$/) ? [] : { prefix, parent, children: parent.namedChildren() },
    );
  }
  const withModule = (name: string): [string, Module] => [name, present(named.get(name))];
  return chains.map((names) => ({ prefix: '', parent: model, children: names.map(withModule) }));
}

/** The blocks that a model's structure suggests, each with its parent and its convolution's name. */
export function findFusions(
  model: Module,
  subclasses: FuseOptions['overrideBnSubclassesForward'] = true,
): { name: string; parent: Module; fusion: Fusion }[] {
  const places = model.namedModules({ removeDuplicate: false }).map(([, module]) => module);
  const isAlone = (module: Module | undefined): module is Module =>
    places.filter((other) => other === module).length === 1;
  return sequencesIn(model).flatMap(({ prefix, parent, children }) => {
    return children.flatMap(([key, conv], index) => {
      if (!hasClass(conv, CONVOLUTION) || !isAlone(conv)) return [];
      const [second, third] = children.slice(index + 1).map(([, module]) => module);
      const bn = second instanceof BatchNorm && isAlone(second) && second.running_var ? second : undefined;
      const last = bn ? third : second;
      const relu = isAlone(last) && hasClass(last, /^ReLU6?$/) ? last : undefined;
      const name = joinName(prefix, key);
      if (bn && subclasses === false && !PLAIN_BATCH_NORM.test(bn.classNames()[0])) {
        throw new InputError(
          `'${name}' is followed by a ${bn.classNames()[0]}, a subclass of batch norm. Set overrideBnSubclassesForward to true or 'override-only'.`,
        );
      }
      const keepsBnForward = bn !== undefined && overridesForward(bn) && subclasses === true;
      return bn || relu
        ? [{ name, parent, fusion: { conv: conv as Convolution, bn, relu, keepsBnForward } }]
        : [];
    });
  });
}

/**
 * Makes each Conv-BN, Conv-ReLU and Conv-BN-ReLU in one parent a block that is quantized as one
 * layer. Names and the float function stay as they are.
 */
export function fuseModuleConvBnRelus<Model extends Module>(model: Model, options: FuseOptions = {}): Model {
  checkModule(model);
  checkOptions('fuseModuleConvBnRelus', options, ['inplace', 'overrideBnSubclassesForward']);
  const target = (options.inplace ?? true) ? model : model.clone();
  for (const { parent, fusion } of findFusions(target, options.overrideBnSubclassesForward)) {
    addFusion(parent, fusion);
  }
  return target;
}
