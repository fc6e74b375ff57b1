// Whisper's encoder, as PyTorch exports it to ONNX: calibrated to int8 in our runtime, beside that file in ONNX Runtime.
import assert from 'node:assert';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import {
  exportRuntime,
  getNumThreads,
  models,
  readStateDict,
  ScheduledModifierManager,
  tensor,
} from 'sparsetorch';
import { Model } from 'sparsetorch/runtime';
import { duration, speedUp } from './figures.js';
import type { Setting, Table } from './table.js';
import { inProcess, timeInTurns } from './turns.js';

const FOLDER = 'build/bench-imported';
const RECIPE = `modifiers:
  - !QuantizationModifier
    weight_qconfig_kwargs: { strategy: channel }
    quantize_linear_activations: false
    quantize_conv_activations: false
    exclude_module_types: [LayerNorm]`;

/** Below this, an engine has not computed the model at all. */
const LEAST_COSINE = 0.75;

/** Python writes the files, and the features of some synthetic sounds. */
async function* rows({ python }: Setting): AsyncIterable<string[]> {
  // Not at the top, since transformers.js in another table brings a version of its own.
  const { default: ort } = await import('onnxruntime-node');
  fs.rmSync(FOLDER, { recursive: true, force: true });
  execFileSync(python, ['bench/peers/whisper.py', FOLDER], { stdio: ['ignore', 2, 2] });
  const { calibration, unseen } = readStateDict(path.join(FOLDER, 'features.safetensors'));
  const data = unseen.data() as Float32Array;
  const engines: Record<string, () => Promise<Float32Array>> = {};
  for (const name of ['fp32', 'int8']) {
    const session = await ort.InferenceSession.create(path.join(FOLDER, `${name}.onnx`), {
      intraOpNumThreads: getNumThreads(),
    });
    const feeds = { input_features: new ort.Tensor('float32', data, unseen.shape) };
    engines[`ONNX Runtime, ${name}`] = async () =>
      Object.values(await session.run(feeds))[0].data as Float32Array;
  }
  for (const how of ['calibrated', 'scaled by token']) {
    const model = models.fromPretrained(path.join(FOLDER, 'fp32.onnx'));
    if (how === 'calibrated') {
      ScheduledModifierManager.fromYaml(RECIPE).apply(model, { calibrationData: calibration.split(1) });
    }
    const outputDir = path.join(FOLDER, how);
    await exportRuntime(model, unseen, { outputDir, int8: true });
    const served = await Model.load(outputDir, { threads: getNumThreads() });
    engines[`Ours, int8, ${how}`] = async () =>
      Object.values(await served.run({ input_features: { data, shape: unseen.shape } }))[0].data;
  }

  const seconds = await timeInTurns(Object.values(engines).map(inProcess), 9);
  const outputs = (await Promise.all(Object.values(engines).map((run) => run()))).map((values) =>
    tensor(values),
  );
  const directions = outputs.map((output) => output.div(output.norm()));
  for (const [at, name] of Object.keys(engines).entries()) {
    const cosine = directions[at].mul(directions[0]).sum().item();
    assert(cosine > LEAST_COSINE, `${name} has a cosine of ${cosine} to float.`);
    yield [name, duration(seconds[at]), at === 0 ? '' : speedUp(seconds[at], seconds[0]), cosine.toFixed(3)];
  }
}

/** A model that no code of ours describes. */
export const importedTable: Table = {
  columns: ['Engine', 'Time for 30 s of sound:', 'Speed-up:', 'Cosine to float:'],
  peers: [],
  rows,
};
