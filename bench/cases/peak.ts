// Each kernel, with its copies in and out, beside a loop of as many float multiply-adds on registers alone.
import { compile, nn, randn, ScheduledModifierManager, type Tensor, tidy } from 'sparsetorch';
import type { Case } from '../case.js';
import { INT8, pruned90, recipeOf } from '../recipes.js';

const TOKENS = 128;
const WIDTH = 768;
const INNER = 3072;
const HEADS = 12;

class Attention extends nn.Module {
  forward(heads: Tensor): Tensor {
    return nn.functional.scaledDotProductAttention(heads, heads, heads);
  }
}

function peakCase(
  name: string,
  products: number,
  shape: number[],
  make: () => nn.Module,
  modifiers: string[] = [],
): Case {
  return {
    name: name.replace(' ', '_'),
    work: name,
    peers: [{ label: 'fp32 peak', run: `peak.multiply_adds:${Math.round(products)}` }],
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

const layers = (name: string, density: number, modifiers: string[]): Case =>
  peakCase(
    name,
    2 * TOKENS * WIDTH * INNER * density,
    [1, TOKENS, WIDTH],
    () => new nn.Sequential(new nn.Linear(WIDTH, INNER), new nn.Linear(INNER, WIDTH)),
    modifiers,
  );

/** Each kernel's share of the CPU's peak arithmetic. */
export const peakCases: Case[] = [
  layers('dense fp32', 1, []),
  layers('sparse fp32', 0.1, [pruned90('__ALL_PRUNABLE__')]),
  layers('dense int8', 1, [INT8]),
  layers('sparse int8', 0.1, [pruned90('__ALL_PRUNABLE__', 'block4'), INT8]),
  peakCase(
    'attention',
    2 * TOKENS * TOKENS * WIDTH,
    [1, HEADS, TOKENS, WIDTH / HEADS],
    () => new Attention(),
  ),
];
