import path from 'node:path';
import { quantizersIn } from '../../algorithms/quantization/fake-quantize.js';
import { describeValue, InputError, warn } from '../../common/errors.js';
import { checkOptions } from '../../common/objects.js';
import { suggest } from '../../common/spelling.js';
import { captureFlexibly, captureGraph, type DynamicAxes, resized } from '../../graph/capture.js';
import { leavesOf, outputsOf } from '../../graph/graph.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { type Inputs, mapInputs, runModel } from '../../nn/inputs.js';
import { inEvalMode, Module } from '../../nn/module.js';
import { tidy, untracked } from '../../tensor/scope.js';
import { isTensor } from '../../tensor/tensor.js';
import { save } from './file.js';
import { type Interface, lowerGraph } from './lower.js';
import { quantizeTorchQatExport } from './passes.js';
import { hasRuntime } from './peer.js';
import { type Example, floatLayersOf, verify } from './verify.js';

/** The options of `exportOnnx`. */
export interface ExportOptions {
  /** `model.onnx` by default. */
  name?: string;
  /** By default an object's keys; or `input`, or `input_0`, `input_1`, .... Outputs likewise. */
  inputNames?: readonly string[];
  outputNames?: readonly string[];
  /**
   * The axes of each input that may vary, as `{ input: { 0: 'batch' } }`. By default the batch axis,
   * and the sequence axis of integer matrices. The outputs' follow from them.
   */
  dynamicAxes?: Readonly<Record<string, Readonly<Record<number, string>>>>;
  /** Writes integer operators such as QLinearConv, in place of QuantizeLinear/DequantizeLinear pairs. */
  convertQat?: boolean;
  /** Puts the weights in a file of their own even below 2 GB. */
  externalData?: boolean;
  /** False skips the comparison in ONNX Runtime. */
  check?: boolean;
}

/** What `exportOnnx` wrote and found. */
export interface ExportReport {
  path: string;
  /** With any external data. */
  bytes: number;
  inputNames: readonly string[];
  outputNames: readonly string[];
  /** The modules whose convolutions or matrix products run in float. */
  floatLayers: string[];
  /** ONNX Runtime's largest difference from the model, over the largest output. Absent if it was not run. */
  maxError?: number;
}

const OPTION_NAMES = [
  'name',
  'inputNames',
  'outputNames',
  'dynamicAxes',
  'convertQat',
  'externalData',
  'check',
];
const FLOAT_TOLERANCE = 1e-2;
/** A value on the edge between two levels may round either way, and layers pass that on. */
const QUANTIZED_TOLERANCE = 0.1;

function namesFor(
  kind: 'input' | 'output',
  paths: string[][],
  given: readonly string[] | undefined,
): readonly string[] {
  if (given && given.length !== paths.length) {
    throw new InputError(`The model has ${paths.length} ${kind}s, but ${kind}Names has ${given.length}.`);
  }
  return given ?? paths.map((keys) => (/^\D/.test(keys[0] ?? '') ? keys : [kind, ...keys]).join('_'));
}

function axesFor(
  inputNames: readonly string[],
  { dynamicAxes, outputNames }: ExportOptions,
): DynamicAxes | undefined {
  if (!dynamicAxes) return undefined;
  const unknown = Object.keys(dynamicAxes).find(
    (name) => !inputNames.includes(name) && !outputNames?.includes(name) && !/^output/.test(name),
  );
  if (unknown !== undefined) {
    throw new InputError(`dynamicAxes names no input '${unknown}'.${suggest(unknown, inputNames)}`);
  }
  return inputNames.map((name) => dynamicAxes[name] ?? {});
}

/**
 * Writes a model in forms that run without sparsetorch.
 *
 * @example
 * ```ts
 * import { models, ModuleExporter, rand } from 'sparsetorch';
 *
 * await new ModuleExporter(new models.ConvNet(), 'for-onnx').exportOnnx(rand([2, 1, 28, 28]));
 * ```
 */
export class ModuleExporter {
  constructor(
    readonly model: Module,
    readonly outputDir: string,
  ) {
    if (!(model instanceof Module)) {
      throw new TypeError(`ModuleExporter takes an nn.Module, but got ${describeValue(model)}.`);
    }
    if (typeof outputDir !== 'string') {
      throw new TypeError('ModuleExporter needs the folder to write to, after the model.');
    }
  }

  /** Captures the model's graph in eval mode on `sample`, and writes it as ONNX opset 17. */
  async exportOnnx(sample: Inputs, options: ExportOptions = {}): Promise<ExportReport> {
    checkOptions('exportOnnx', options, OPTION_NAMES);
    const inputs = leavesOf(sample, isTensor);
    if (inputs.length === 0) {
      throw new TypeError('exportOnnx takes a sample input: a tensor, or an array or object of tensors.');
    }
    const inputNames = namesFor(
      'input',
      inputs.map(([keys]) => keys),
      options.inputNames ?? abilitiesOf(this.model).inputNames?.(sample),
    );
    const askedAxes = axesFor(inputNames, options);
    let axes: DynamicAxes = [];
    const file = path.join(this.outputDir, options.name ?? 'model.onnx');

    const report = tidy((): ExportReport => {
      const captured = askedAxes
        ? { graph: captureGraph(this.model, sample, askedAxes), axes: askedAxes }
        : captureFlexibly(this.model, sample);
      const { graph } = captured;
      axes = captured.axes;
      const outputNames = namesFor(
        'output',
        outputsOf(graph).map(([keys]) => keys),
        options.outputNames ?? abilitiesOf(this.model).outputNames,
      );
      const names = [...inputNames, ...outputNames];
      if (new Set(names).size < names.length) {
        throw new InputError(`Inputs and outputs need distinct names, but have ${names.join(', ')}.`);
      }
      const model = lowerGraph(graph, { inputNames, outputNames, axes });
      if (options.convertQat) quantizeTorchQatExport(model);
      const bytes = save(model, file, { externalData: options.externalData });
      return { path: file, bytes, inputNames, outputNames, floatLayers: floatLayersOf(model, true) };
    });
    if (options.check === false) return report;
    // Before the first pause, while the caller cannot yet have changed the model.
    const examples = this.examples(sample, { ...report, axes });
    return (await hasRuntime()) ? this.checked(report, examples) : report;
  }

  /** The sample, and the sample at a size that the capture did not see, if the model takes that. */
  private examples(sample: Inputs, { inputNames, axes }: Interface): Example[] {
    const exampleOf = (inputs: Inputs): Example => ({
      inputs: Object.fromEntries(
        leavesOf(inputs, isTensor).map(([, input], index) => [inputNames[index], input.clone().keep()]),
      ),
      outputs: leavesOf(
        inEvalMode(this.model, () => runModel(this.model, inputs)),
        isTensor,
      ).map(([, output]) => output.clone().keep()),
    });
    return untracked(() => {
      const first = exampleOf(mapInputs(sample, (input) => input.clone()));
      try {
        return [first, exampleOf(resized(sample, axes, 3))];
      } catch {
        return [first];
      }
    });
  }

  private async checked(report: ExportReport, examples: Example[]): Promise<ExportReport> {
    const isQuantized = quantizersIn(this.model).length > 0;
    const { error, exactError = error, floatLayers } = await verify(report.path, examples, isQuantized);
    const differs = (share: number): string =>
      `ONNX Runtime's outputs for ${report.path} differ from the model's by ${(100 * share).toFixed(1)}% of their range`;
    if (!isQuantized && !(error <= FLOAT_TOLERANCE)) {
      throw new InputError(`${differs(error)}. Do not deploy it; try dynamicAxes: {}.`);
    }
    if (error > 2 * exactError + 0.02) {
      warn(
        `${differs(error)}, because 8-bit products saturate on this CPU, which has no VNNI. Quantize weights to 7 bits, or set its session.x64quantprecision to 1.`,
      );
    } else if (isQuantized && !(error <= QUANTIZED_TOLERANCE)) {
      warn(`${differs(error)}. Evaluate the file before you deploy it.`);
    }
    return { ...report, floatLayers, maxError: error };
  }
}
