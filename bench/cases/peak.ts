// Each kernel, with its copies in and out, beside a loop of as many multiply-adds on registers alone.
import { compile, nn, randn, ScheduledModifierManager, type Tensor, tidy } from 'sparsetorch';
import type { Case } from '../case.js';
import { INT8, pruned90, recipeOf } from '../recipes.js';

const TOKENS = 128;
const WIDTH = 768;
const INNER = 3072;
const HEADS = 12;
const WEIGHT_DEVIATION = 0.02;

/** The projection is from one feature, so that attention runs in the runtime and is nearly all of the work. */
class Attention extends nn.Module {
  projection: nn.Linear = new nn.Linear(1, WIDTH);

  forward(tokens: Tensor): Tensor {
    const heads = this.projection
      .forward(tokens)
      .reshape(-1, TOKENS, HEADS, WIDTH / HEADS)
      .transpose(1, 2);
    return nn.functional.scaledDotProductAttention(heads, heads, heads).transpose(1, 2);
  }
}

/** Trained weights are bell-shaped. A new layer's are even, and far more of those overflow AVX2's 16-bit sums. */
function withNormalWeights(model: nn.Module): nn.Module {
  for (const parameter of model.parameters()) nn.init.normal_(parameter, 0, WEIGHT_DEVIATION);
  return model;
}

function peakCase(
  name: string,
  products: number,
  shape: number[],
  make: () => nn.Module,
  modifiers: string[] = [],
): Case {
  const precision = modifiers.includes(INT8) ? 'int8' : 'fp32';
  return {
    name: name.replaceAll(' ', '_'),
    work: name,
    peers: [{ label: `${precision} peak`, run: `peak.multiply_adds:${Math.round(products)}:${precision}` }],
    calls: 30,
    prepare() {
      const model = make();
      const input = randn(shape);
      if (modifiers.length > 0) {
        ScheduledModifierManager.fromYaml(recipeOf(modifiers)).apply(model, { calibrationData: [input] });
      }
      const compiled = compile(model, { strict: true });
      return () => tidy(() => void compiled.forward(input));
    },
  };
}

const twoLayers = (): nn.Module =>
  new nn.Sequential(new nn.Linear(WIDTH, INNER), new nn.Linear(INNER, WIDTH));

const layers = (
  name: string,
  density: number,
  modifiers: string[],
  make: () => nn.Module = twoLayers,
): Case => peakCase(name, 2 * TOKENS * WIDTH * INNER * density, [1, TOKENS, WIDTH], make, modifiers);

const convolutions = (name: string, modifiers: string[]): Case =>
  peakCase(
    name,
    4 * 28 * 28 * 9 * 128 * 128,
    [1, 128, 28, 28],
    () => new nn.Sequential(...[0, 1, 2, 3].map(() => new nn.Conv2d(128, 128, 3, { padding: 1 }))),
    modifiers,
  );

/** Each kernel's share of the CPU's peak arithmetic. */
export const peakCases: Case[] = [
  layers('dense fp32', 1, []),
  layers('sparse fp32', 0.1, [pruned90('__ALL_PRUNABLE__')]),
  layers('dense int8', 1, [INT8]),
  layers('dense int8 with bell-shaped weights', 1, [INT8], () => withNormalWeights(twoLayers())),
  layers('sparse int8', 0.1, [pruned90('__ALL_PRUNABLE__', 'block4'), INT8]),
  convolutions('convolution fp32', []),
  convolutions('convolution int8', [INT8]),
  peakCase('attention', 2 * TOKENS * TOKENS * WIDTH, [1, TOKENS, 1], () => new Attention()),
];
