import { unpackBlocks } from '../../algorithms/quantization/ggml.js';
import { sum } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { weightsInMemory } from '../../deployment/gguf.js';
import type { StoredTensors } from '../../formats/safetensors.js';
import type { CausalLM } from '../../models/decoders/causal-lm.js';
import { GPTQModifier } from '../../modifiers/calibrated/gptq.js';
import { ScheduledModifierManager } from '../../schedule/manager.js';
import { discarding } from '../../tensor/scope.js';
import type { Ladder, Rung } from './ladders.js';

/** Gives a model one mix of types after another. A mix is each ladder's rung. */
export class Mixer {
  private current: number[] = [];

  constructor(
    private readonly model: CausalLM,
    private readonly ladders: Ladder[],
  ) {}

  private rungsOf(mix: number[]): Rung[] {
    return this.ladders.map(({ rungs }, at) => rungs[mix[at]]);
  }

  bytesOf(mix: number[]): number {
    return sum(this.rungsOf(mix).map(({ bytes }) => bytes));
  }

  /** Such as `5.2 bits a weight`. */
  describe(mix: number[]): string {
    const weights = sum(this.ladders.flatMap(({ layers }) => layers.map(([, { weight }]) => weight.numel())));
    return `${((8 * this.bytesOf(mix)) / weights).toFixed(2)} bits a weight`;
  }

  apply(mix: number[]): void {
    for (const [at, { type, blocks }] of this.rungsOf(mix).entries()) {
      if (mix[at] === this.current[at]) continue;
      for (const [part, [, { weight }]] of this.ladders[at].layers.entries()) {
        discarding(() => weight.copy_(unpackBlocks(blocks[part], type)));
      }
    }
    this.current = mix;
  }

  /** The model's weights, with the blocks of the mix that it has now. */
  weights(): StoredTensors {
    const weights = weightsInMemory(this.model);
    const nameOf = new Map<unknown, string>(
      this.model.namedParameters().map(([name, parameter]) => [parameter, name]),
    );
    for (const [at, { type, blocks }] of this.rungsOf(this.current).entries()) {
      for (const [part, [, { weight }]] of this.ladders[at].layers.entries()) {
        present(weights.get(present(nameOf.get(weight)))).blocks = {
          type,
          read: () => blocks[part].detach(),
        };
      }
    }
    return weights;
  }

  /** The recipe for `oneshot` that gives each layer the type that it has now. */
  recipe(): string {
    const types = this.rungsOf(this.current).map(({ type }) => type);
    const layersIn = (type: string): string[] =>
      this.ladders
        .filter((_, at) => types[at] === type)
        .flatMap(({ layers }) => layers.map(([name]) => name));
    const scheme = Object.fromEntries([...new Set(types)].sort().map((type) => [type, layersIn(type)]));
    return new ScheduledModifierManager([new GPTQModifier({ scheme })]).toYaml();
  }
}
