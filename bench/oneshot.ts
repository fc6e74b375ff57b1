// Whole one-shot jobs, from a folder to a folder.
import assert from 'node:assert';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { manualSeed, models, randint, saveCheckpoint } from 'sparsetorch';
import { duration, speedUp } from './figures.js';
import { DATA_FOLDER, passages } from './inputs.js';
import { peerEnvironment } from './python-peers.js';
import type { Setting, Table } from './table.js';

const CALIBRATION_TEXTS = 32;
const TEST_TEXTS = 24;
const TOKENS = 128;
/** llm-compressor's pruners call the head `lm_head.`, which its plain name would miss. */
const HEAD = 'ignore: ["re:.*lm_head"]';
const INT4 = `${HEAD}, config_groups: {all: {targets: [Linear], weights: {num_bits: 4, strategy: group, group_size: 64}}}`;
const RECIPES: Record<string, string[]> = {
  rounding: [`QuantizationModifier: {${INT4}}`],
  gptq: [`GPTQModifier: {${INT4}}`],
  awq: ['AWQModifier: {}', `QuantizationModifier: {${INT4}}`],
  sparsegpt: [`SparseGPTModifier: {sparsity: 0.5, targets: [Linear], ${HEAD}}`],
};
/** The peer's AWQ takes minutes. */
const TURNS: Record<string, number> = { rounding: 5, gptq: 2, awq: 1, sparsegpt: 2 };
/** The two sides sum in other orders, and each rounding moves all later ones. */
const PERPLEXITY_TOLERANCE = 0.1;
const FLOAT_COPY = 'build/bench-oneshot';
const OURS = [process.execPath, 'build/bench/oneshot-job.js'];
const RANDOM_LLAMA = {
  model_type: 'llama',
  vocab_size: 2048,
  hidden_size: 576,
  intermediate_size: 1536,
  num_attention_heads: 9,
  num_key_value_heads: 3,
};

interface Cost {
  seconds: number;
  kilobytes: number;
  output: string;
}

function randomLlama(folder: string, layers: number): string {
  const model = path.join(folder, `llama-${layers}`);
  if (!fs.existsSync(model)) {
    saveCheckpoint(new models.CausalLM({ ...RANDOM_LLAMA, num_hidden_layers: layers }), model);
  }
  return model;
}

const randomTokens = (): number[][] =>
  randint(0, RANDOM_LLAMA.vocab_size, [CALIBRATION_TEXTS + TEST_TEXTS, TOKENS]).tolist() as number[][];

function runJob(
  [command, script]: string[],
  folder: string,
  model: string,
  method: string,
  rows: number[][],
): Cost {
  const job = fs.mkdtempSync(path.join(folder, method));
  const recipe = path.join(job, 'recipe.yaml');
  const tokens = path.join(job, 'tokens.json');
  const output = path.join(job, 'output');
  fs.writeFileSync(
    recipe,
    ['one_stage:', '  all_modifiers:', ...RECIPES[method].map((line) => `    ${line}`)].join('\n'),
  );
  fs.writeFileSync(tokens, JSON.stringify(rows.slice(0, CALIBRATION_TEXTS)));
  const env = command === process.execPath ? process.env : peerEnvironment();
  const printed = execFileSync(command, [script, model, recipe, tokens, output], {
    env,
    encoding: 'utf8',
    stdio: 'pipe',
    maxBuffer: Infinity,
  });
  return { ...(JSON.parse(printed.trim().split('\n').at(-1) ?? '') as Cost), output };
}

const secondsOf = (costs: Cost[]): number[] => costs.map(({ seconds }) => seconds);
const describe = (costs: Cost[]): string =>
  `${duration(secondsOf(costs))}, ${Math.round(costs[0].kilobytes / 1024).toLocaleString('en')} MB`;

async function* compareMethods({ python, isWanted }: Setting): AsyncIterable<string[]> {
  const source = String(process.env.BENCH_MODEL);
  const rows = await passages(source, TOKENS);
  // Scales are kept in the model's own dtype, so both sides must start from the same one.
  const model = FLOAT_COPY;
  fs.rmSync(model, { recursive: true, force: true });
  saveCheckpoint(models.fromPretrained(source).to('float32'), model);
  const perplexityOf = (own: string): number =>
    models.fromPretrained<models.CausalLM>(own).perplexity(rows.slice(-TEST_TEXTS));
  const dense = perplexityOf(model).toFixed(2);
  yield ['The original', '', '', '', dense, dense];
  for (const method of Object.keys(RECIPES).filter(isWanted)) {
    const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-bench-'));
    try {
      const ours: Cost[] = [];
      const theirs: Cost[] = [];
      for (let turn = 0; turn < TURNS[method]; turn++) {
        ours.push(runJob(OURS, folder, model, method, rows));
        theirs.push(runJob([python, 'bench/peers/oneshot.py'], folder, model, method, rows));
      }
      const perplexities = [ours, theirs].map(([{ output }]) => perplexityOf(output));
      const difference = Math.abs(perplexities[0] / perplexities[1] - 1);
      assert(
        difference < PERPLEXITY_TOLERANCE,
        `${method} gave the perplexities ${perplexities.join(' and ')}.`,
      );
      yield [
        `\`${method}\``,
        describe(ours),
        describe(theirs),
        speedUp(secondsOf(ours), secondsOf(theirs)),
        ...perplexities.map((value) => value.toFixed(2)),
      ];
    } finally {
      fs.rmSync(folder, { recursive: true });
    }
  }
}

function* compareDepths(): Iterable<string[]> {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-bench-'));
  try {
    manualSeed(0);
    for (const layers of [3, 30]) {
      const model = randomLlama(folder, layers);
      const bytes = fs.statSync(path.join(model, 'model.safetensors')).size;
      const cost = runJob(OURS, folder, model, 'gptq', randomTokens());
      yield [String(layers), `${Math.round(bytes / 2 ** 20)} MB`, describe([cost])];
    }
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

/** Each method here and in llm-compressor. */
export const oneshotTable: Table = {
  columns: ['Method', 'Ours:', 'llm-compressor:', 'Speed-up:', 'Our perplexity:', 'Theirs:'],
  cases: Object.keys(RECIPES),
  needs: { ...DATA_FOLDER, BENCH_MODEL: "a language model's folder or hub name" },
  peers: ['llmcompressor', 'torch'],
  rows: compareMethods,
};

/** How memory grows with a model's depth. */
export const depthTable: Table = {
  columns: ['Blocks of a random Llama', 'Its weights:', 'GPTQ, in one run:'],
  peers: [],
  rows: compareDepths,
};
