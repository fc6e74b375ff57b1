// Prunes and quantizes a TorchScript image model in one shot, then writes TorchScript and ONNX.
//   node examples/torchscript.js [MODEL.pt] [OUTPUT_FOLDER]
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { jit, ModuleExporter, randn, ScheduledModifierManager } from 'sparsetorch';

const example = fileURLToPath(new URL('../test/fixtures/torch/scripted.pt', import.meta.url));
const [file = example, output = 'output'] = process.argv.slice(2);

// Use real inputs here: they set the quantization ranges.
const calibrationData = [randn([8, 3, 32, 32])];

const model = jit.load(file).eval();
ScheduledModifierManager.fromYaml(
  `
modifiers:
  - !GMPruningModifier { params: __ALL_PRUNABLE__, final_sparsity: 0.5, end_epoch: 0 }
  - !QuantizationModifier { weight_bits: 7 }
`,
).apply(model, { calibrationData });

model.save(path.join(output, 'model.pt'));
console.log(await new ModuleExporter(model, output).exportOnnx(calibrationData[0]));
