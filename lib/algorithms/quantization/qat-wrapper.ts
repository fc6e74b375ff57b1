import { describeValue, InputError } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { isPlainObject, withDefaults } from '../../common/objects.js';
import { Module } from '../../nn/module.js';
import type { QuantizationOptions } from './args.js';
import { describeSlot, isFloatTensor } from './attach.js';
import { FakeQuantize } from './fake-quantize.js';
import { getQatQconfig, type QConfig } from './qconfig.js';

/** How to quantize one of a wrapper's tensors. */
export type QConfigChoice = QConfig | 'asymmetric' | 'symmetric';

/** Which of a wrapper's inputs and outputs to quantize, and how. */
export interface QATWrapperOptions {
  /** How many leading arguments to quantize; 1 by default. */
  numInputs?: number;
  /** Tensors to quantize in an options object, the last argument. */
  kwargInputNames?: readonly string[];
  /** 1 by default. With more, the output is an array. */
  numOutputs?: number;
  /** One for all, or one for each: positional inputs first. `'asymmetric'` by default. */
  inputQconfigs?: QConfigChoice | readonly QConfigChoice[];
  outputQconfigs?: QConfigChoice | readonly QConfigChoice[];
}

/** Properties that any module may have, to say how it is quantized. */
export interface QuantizationHints {
  qconfig?: QConfig | null;
  wrapQat?: boolean;
  qatWrapperKwargs?: QATWrapperOptions;
  configureQconfig?(): void;
}

/** The hints that a module has. */
export function hintsOf(module: Module & QuantizationHints): QuantizationHints {
  return module;
}

type Forward = (...inputs: never[]) => unknown;
type Wrapped<Inner> = Inner extends Module ? Inner['forward'] : Inner extends Forward ? Inner : never;

function onePerTensor(
  name: string,
  choices: QConfigChoice | readonly QConfigChoice[],
  count: number,
): QConfigChoice[] {
  const list: unknown[] = Array.isArray(choices) ? choices : range(count).map(() => choices);
  if (list.length !== count) {
    throw new InputError(`QATWrapper: ${name} has ${list.length} entries, but must have ${count}.`);
  }
  const bad = list.find(
    (choice) =>
      choice !== 'symmetric' && choice !== 'asymmetric' && !(isPlainObject(choice) && choice.activation),
  );
  if (bad === undefined) return list as QConfigChoice[];
  throw new InputError(
    `QATWrapper: ${name} takes 'asymmetric', 'symmetric' or a QConfig, but got ${describeValue(bad)}.`,
  );
}

/**
 * Quantizes the inputs and outputs of a module or a function, such as attention's matrix products,
 * once `configureQconfig` is called. A wrapped module's parameters and children keep their names.
 */
export class QATWrapper<Inner extends Module | Forward = Module | Forward> extends Module {
  readonly numInputs: number;
  readonly numOutputs: number;
  readonly kwargInputNames: readonly string[];
  readonly inputQconfigs: readonly QConfigChoice[];
  readonly outputQconfigs: readonly QConfigChoice[];
  /** In an object, so that a module here is not taken for a child. */
  private readonly inner: { target: Inner };

  constructor(target: Inner, options: QATWrapperOptions = {}) {
    super();
    if (!(target instanceof Module) && typeof target !== 'function') {
      throw new TypeError(`QATWrapper wraps a module or a function, but got ${describeValue(target)}.`);
    }
    const settings = withDefaults<Required<QATWrapperOptions>>('QATWrapper', options, {
      numInputs: 1,
      kwargInputNames: [],
      numOutputs: 1,
      inputQconfigs: 'asymmetric',
      outputQconfigs: 'asymmetric',
    });
    this.inner = { target };
    this.numInputs = settings.numInputs;
    this.numOutputs = settings.numOutputs;
    this.kwargInputNames = settings.kwargInputNames;
    this.inputQconfigs = onePerTensor(
      'inputQconfigs',
      settings.inputQconfigs,
      this.numInputs + this.kwargInputNames.length,
    );
    this.outputQconfigs = onePerTensor('outputQconfigs', settings.outputQconfigs, this.numOutputs);
    if (target instanceof Module) this.training = target.training;
  }

  /** Wraps `module` with its own `qatWrapperKwargs`. */
  static fromModule<Given extends Module>(module: Given): QATWrapper<Given> {
    return new QATWrapper(module, hintsOf(module).qatWrapperKwargs);
  }

  get wrapped(): Inner {
    return this.inner.target;
  }

  private get module(): Module | undefined {
    return this.wrapped instanceof Module ? this.wrapped : undefined;
  }

  override classNames(): string[] {
    return [...new Set([...(this.module?.classNames() ?? []), ...super.classNames()])];
  }

  /** @internal */
  override members(): [string, unknown][] {
    return [...(this.module?.members() ?? []), ...super.members()];
  }

  /** @internal */
  override replaceMember(key: string, value: unknown): void {
    this.module?.replaceMember(key, value);
  }

  /** Creates the quantizers. `base` is what `'asymmetric'` and `'symmetric'` are variants of. */
  configureQconfig(
    base: QuantizationOptions = getQatQconfig().activation,
    name: string = this.classNames()[0],
  ): void {
    for (const [side, choices] of [
      ['input', this.inputQconfigs],
      ['output', this.outputQconfigs],
    ] as const) {
      choices.forEach((choice, index) => {
        const key = `${side}_fake_quant_${index}`;
        const args =
          typeof choice === 'string'
            ? { ...base, symmetric: choice === 'symmetric' || base.symmetric === true }
            : choice.activation;
        if (!(key in this)) {
          Object.assign(this, {
            [key]: new FakeQuantize(args, { name: describeSlot(`${side} ${index}`, name) }).train(
              this.training,
            ),
          });
        }
      });
    }
  }

  private quantize(side: 'input' | 'output', index: number, value: unknown): unknown {
    const quantizer: unknown = Reflect.get(this, `${side}_fake_quant_${index}`);
    return quantizer instanceof FakeQuantize && isFloatTensor(value) ? quantizer.forward(value) : value;
  }

  forward(...inputs: Parameters<Wrapped<Inner>>): ReturnType<Wrapped<Inner>>;
  forward(...inputs: unknown[]): unknown {
    const args = inputs.map((input, index) =>
      index < this.numInputs ? this.quantize('input', index, input) : input,
    );
    const named = args.at(-1);
    if (isPlainObject(named)) {
      const entries = this.kwargInputNames.map(
        (key, index) => [key, this.quantize('input', this.numInputs + index, named[key])] as const,
      );
      args[args.length - 1] = { ...named, ...Object.fromEntries(entries.filter(([key]) => key in named)) };
    }
    const { module } = this;
    if (module) module.training = this.training;
    const output = module
      ? module.forward(...args)
      : (this.wrapped as (...values: unknown[]) => unknown)(...args);
    if (Array.isArray(output)) return output.map((value, index) => this.quantize('output', index, value));
    if (this.numOutputs > 1) {
      throw new InputError(
        `QATWrapper expects an array of ${this.numOutputs} outputs, but got ${describeValue(output)}.`,
      );
    }
    return this.quantize('output', 0, output);
  }
}
