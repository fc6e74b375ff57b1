import { spawn } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import {
  arange,
  manualSeed,
  nn,
  optim,
  randn,
  ScheduledModifierManager,
  tensor,
  readStateDict,
} from 'sparsetorch';
import { expect, onTestFinished, vi } from 'vitest';
import { writeSafetensors } from '../dist/formats/safetensors.js';

export const root = fileURLToPath(new URL('..', import.meta.url));
export const sample = path.join(root, 'data/fashion-mnist');

/** A fixture's cases, with its tensors revived. */
export function fixture(name) {
  const revive = (_, value) =>
    value?.dtype && value.data ? tensor(value.data, { shape: value.shape, dtype: value.dtype }) : value;
  return JSON.parse(fs.readFileSync(path.join(root, 'test/fixtures', `${name}.json`), 'utf8'), revive);
}

export function expectClose(actual, expected, tolerance = 1e-5) {
  expect(actual.shape).toEqual(expected.shape);
  const [a, b] = [actual.to('float64'), expected.to('float64')];
  expect(a.sub(b).abs().div(b.abs().clamp(1)).max().item()).toBeLessThanOrEqual(tolerance);
}

export function expectSameState(a, b) {
  const [first, second] = [a.stateDict(), b.stateDict()];
  expect(Object.keys(first)).toEqual(Object.keys(second));
  for (const name of Object.keys(first)) expect(first[name].equal(second[name]), name).toBe(true);
}

export function scratch() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-test-'));
  onTestFinished(() => fs.rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function writeFile(name, contents, folder = scratch()) {
  fs.mkdirSync(path.dirname(path.join(folder, name)), { recursive: true });
  fs.writeFileSync(path.join(folder, name), contents);
  return path.join(folder, name);
}

export function captureWarnings() {
  const warnings = [];
  vi.spyOn(console, 'warn').mockImplementation((message) => warnings.push(message));
  return warnings;
}

/** Runs Node, through a `wrapper` command if there is one. `onStart` gets the child process. */
export function node(args, { env = {}, cwd = root, onStart = undefined, wrapper = [] } = {}) {
  return new Promise((resolve) => {
    const [command, ...rest] = [...wrapper, process.execPath, ...args];
    const child = spawn(command, rest, { cwd, env: { ...process.env, ...env } });
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr']) child[name].on('data', (chunk) => (output[name] += chunk));
    child.on('close', (status, signal) => resolve({ status, signal, ...output }));
    onStart?.(child);
  });
}

export const cli = (args, options = {}) => node([path.join(root, 'dist/cli/main.js'), ...args], options);

async function jsonOf(running) {
  const { status, signal, stdout, stderr } = await running;
  expect({ status, signal }, stderr).toEqual({ status: 0, signal: null });
  return JSON.parse(stdout);
}

export const cliJson = (args, options = {}) => jsonOf(cli([...args, '--json'], options));

/** Runs a script of test/programs in a process of its own, and returns the JSON that it prints. */
export const program = (name, args = [], env = {}) =>
  jsonOf(node([path.join(root, 'test/programs', name), ...args], { env }));

export class Mlp extends nn.Module {
  fc1 = new nn.Linear(8, 20);
  drop = new nn.Dropout(0.2);
  fc2 = new nn.Linear(20, 4);

  forward(x) {
    return this.fc2.forward(this.drop.forward(this.fc1.forward(x).relu()));
  }
}

export function seeded(make, seed = 0) {
  manualSeed(seed);
  return make();
}

export const recipeOf = (...modifiers) => `modifiers:\n${modifiers.map((line) => `  - !${line}\n`).join('')}`;

/** A model under a recipe, with `step(n)` to train it on noise. */
export function managed(
  recipe,
  { model = seeded(() => new Mlp()), stepsPerEpoch = 10, inputShape = [6, 8], ...options } = {},
) {
  const manager = ScheduledModifierManager.fromYaml(recipe);
  const optimizer = new optim.SGD(model.parameters(), { lr: 0.01, momentum: 0.9, weightDecay: 0.01 });
  manager.modify(model, optimizer, { stepsPerEpoch, ...options });
  const step = (count = 1) => {
    for (let i = 0; i < count; i++) {
      optimizer.zeroGrad();
      model.forward(randn(inputShape)).sub(1).square().mean().backward();
      optimizer.step();
    }
  };
  return { model, manager, optimizer, step };
}

/** The oracles' `noise`. */
export const noise = (...shape) => seeded(() => randn(shape, { dtype: 'float64' }).to('float32'));

/** Runs an ONNX file. Integer products are exact, whatever the CPU. */
export async function runOnnx(file, inputs, options = {}) {
  const ort = await import('onnxruntime-node');
  const session = await ort.InferenceSession.create(file, {
    extra: { session: { x64quantprecision: '1' } },
    logSeverityLevel: 3,
    ...options,
  });
  const feeds = Object.entries(inputs).map(([name, input]) => [
    name,
    new ort.Tensor(input.dtype, input.data(), input.shape),
  ]);
  const outputs = await session.run(Object.fromEntries(feeds));
  await session.release();
  return Object.fromEntries(
    Object.entries(outputs).map(([name, { data, dims, type }]) => [
      name,
      tensor(data, { shape: dims, dtype: type }),
    ]),
  );
}

/** The oracles' `wave`: weights that need no storing. */
export function wave(shape, phase) {
  const count = shape.reduce((a, b) => a * b, 1);
  return arange(count, { dtype: 'float64' }).square().mul(0.37).add(phase).sin().to('float32').view(shape);
}

/** From the narrowest to the widest, with the environment that selects each. */
export const INSTRUCTION_SETS = {
  baseline: { ATEN_CPU_CAPABILITY: 'default', SPARSETORCH_KERNELS: '' },
  avx2: { ATEN_CPU_CAPABILITY: 'avx2', SPARSETORCH_KERNELS: '' },
  avx512: { ATEN_CPU_CAPABILITY: 'avx512', SPARSETORCH_KERNELS: 'avx512' },
  vnni: { ATEN_CPU_CAPABILITY: 'avx512', SPARSETORCH_KERNELS: '' },
};

/** The names of those that this CPU has, whatever this process was told to use. */
export async function instructionSets() {
  const env = { ATEN_CPU_CAPABILITY: undefined, SPARSETORCH_KERNELS: '' };
  const widest = (await cliJson(['doctor'], { env }))['instruction set'];
  const names = Object.keys(INSTRUCTION_SETS);
  return names.slice(0, names.indexOf(widest) + 1);
}

export const isComposite = process.env.SPARSETORCH_KERNELS === 'composite';

/** A tiny DINOv2 with no head, for images of this side. */
export function imageEmbedder(side = 32) {
  const [source, folder] = [path.join(root, 'test/fixtures/images/dinov2'), scratch()];
  const weights = Object.entries(readStateDict(path.join(source, 'model.safetensors')));
  writeSafetensors(
    path.join(folder, 'model.safetensors'),
    Object.fromEntries(weights.filter(([name]) => !name.startsWith('classifier'))),
  );
  const config = JSON.parse(fs.readFileSync(path.join(source, 'config.json'), 'utf8'));
  writeFile('config.json', JSON.stringify({ ...config, architectures: ['Dinov2Model'] }), folder);
  const size = { height: side, width: side };
  writeFile('preprocessor_config.json', JSON.stringify({ size, crop_size: size }), folder);
  return folder;
}
