// Prints the kernel that a layer really gets under this process's instruction set, for each pattern of zeros.
import { compile, nn, randn, ScheduledModifierManager } from 'sparsetorch';
import { PATTERNS, weightOf } from '../compiler/patterns.js';

const choices = {};
for (const name of Object.keys(PATTERNS)) {
  const weight = weightOf(name);
  const model = new nn.Sequential(new nn.Linear(weight.size(1), weight.size(0)));
  model.parameters()[0].detach().copy_(weight);
  const input = randn([4, weight.size(1)]);
  if (weight.dtype === 'int8')
    ScheduledModifierManager.fromYaml('modifiers: [!QuantizationModifier {}]').apply(model, {
      calibrationData: [input],
    });
  const compiled = compile(model, { strict: true });
  compiled.forward(input);
  const [{ kernel, workShare }] = compiled.layers;
  choices[name] = { kernel, workShare };
}
console.log(JSON.stringify(choices));
