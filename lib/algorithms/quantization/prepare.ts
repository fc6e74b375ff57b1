// Steps for making a model quantization-aware by hand. QuantizationModifier does all of them.
import { InputError, warn } from '../../common/errors.js';
import { hasClass } from '../../match/modules.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { type Inputs, mapInputs, runModel } from '../../nn/inputs.js';
import { checkModule, inEvalMode, type Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import { BatchNorm } from '../../nn/normalization.js';
import { withQuantizers } from '../../nn/quantizer-mode.js';
import { tensorsIn, untracked } from '../../tensor/scope.js';
import { quantizeModule } from './attach.js';
import { quantizersIn } from './fake-quantize.js';
import { hintsOf, QATWrapper } from './qat-wrapper.js';
import { getQatQconfig, type QConfig } from './qconfig.js';

/** The classes whose input and weight are quantized by default. */
export const CONV_OR_LINEAR = /^(Linear|Conv(Transpose)?[123]d)$/;

/** The module called `name` as a QATWrapper, which takes its place if it is not one yet. */
export function wrapInPlace(model: Module, name: string): QATWrapper {
  const module = model.getSubmodule(name);
  if (module instanceof QATWrapper) return module as QATWrapper;
  const wrapper = QATWrapper.fromModule(module);
  model.setSubmodule(name, wrapper);
  return wrapper;
}

/** Puts a QATWrapper around each submodule that has `wrapQat = true`. */
export function configureModuleQatWrappers(model: Module): void {
  checkModule(model);
  for (const [name, module] of model.namedModules().slice(1)) {
    if (hintsOf(module).wrapQat) wrapInPlace(model, name);
  }
}

/** Calls `configureQconfig` on each module that has one. */
export function configureModuleDefaultQconfigs(model: Module): void {
  checkModule(model);
  for (const [name, module] of model.namedModules()) {
    if (module instanceof QATWrapper) module.configureQconfig(undefined, name);
    else hintsOf(module).configureQconfig?.();
  }
}

/** Quantizes input, weight and output of each Conv and Linear that has a `qconfig`, or inherits one. */
export function addQuantDequant<Model extends Module>(model: Model): Model {
  checkModule(model);
  const visit = (name: string, module: Module, inherited: QConfig | null): void => {
    const { qconfig = inherited } = hintsOf(module);
    if (qconfig && hasClass(module, CONV_OR_LINEAR)) {
      quantizeModule(name, module, {
        input: qconfig.activation,
        weight: qconfig.weight,
        output: qconfig.activation,
      });
    }
    for (const [key, child] of module.namedChildren()) visit(joinName(name, key), child, qconfig);
  };
  visit('', model, null);
  return model;
}

/** Quantizes each Embedding's weight; as asymmetric int8, unless `qconfig` says otherwise. */
export function prepareEmbeddingsQat(
  model: Module,
  qconfig: QConfig = getQatQconfig({ symmetricWeights: false }),
): void {
  checkModule(model);
  for (const [name, module] of model.namedModules()) {
    if (hasClass(module, /^Embedding$/)) quantizeModule(name, module, { weight: qconfig.weight });
  }
}

/** A traced file may have its sample's batch size built in, and does not say which. Runs the smallest pieces that it takes. */
function runInPieces(model: Module, inputs: Inputs, failure: unknown): void {
  const [length = 0] = tensorsIn(inputs)[0]?.shape ?? [];
  for (let size = 1; size < length; size++) {
    try {
      for (let start = 0; start < length; start += size) {
        runModel(
          model,
          mapInputs(inputs, (input) => input.narrow(0, Math.min(start, length - size), size)),
        );
      }
      return warn(`the model cannot run a batch of ${length}, so it was calibrated on ${size} at a time.`);
    } catch {
      continue;
    }
  }
  throw failure;
}

/** Lets the observers that are enabled learn from these batches, in eval mode. */
export function calibrate(model: Module, batches: Iterable<Inputs>): void {
  checkModule(model);
  const run = (inputs: Inputs): void => {
    try {
      runModel(model, inputs);
    } catch (error) {
      if (!abilitiesOf(model).isImported) throw error;
      runInPieces(model, inputs, error);
    }
  };
  let count = 0;
  for (const inputs of batches) {
    untracked(() => withQuantizers('calibrating', () => inEvalMode(model, () => run(inputs))));
    count++;
  }
  if (count === 0) throw new InputError('The calibration data has no batches.');
}

/** Fixes every scale at its present value. */
export function disableObservers(model: Module): void {
  checkModule(model);
  for (const quantizer of quantizersIn(model)) quantizer.observerEnabled = false;
}

/** Makes every batch norm use its running statistics, in training too. */
export function freezeBnStats(model: Module): void {
  checkModule(model);
  for (const module of model.modules()) if (module instanceof BatchNorm) module.frozen = true;
}
