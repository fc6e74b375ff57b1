// Whole one-shot jobs, from a folder to a folder. BENCH_MODEL and BENCH_TEXT put real ones in place of random ones.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { data, getNumThreads, manualSeed, models, randint, saveCheckpoint } from 'sparsetorch';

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

/** From a data file with a `text` column. */
async function realTokens(model: string, file: string): Promise<number[][]> {
  const tokenizer = data.Tokenizer.fromPretrained(model);
  const texts = (await data.readTable(file)).map(({ text }) => String(text));
  const rows = await Promise.all(texts.map((text) => tokenizer.encode(text, { maxLength: TOKENS })));
  return rows.filter(({ length }) => length === TOKENS).map((row) => row.map(({ id }) => id));
}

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
  const env = { ...process.env, OMP_NUM_THREADS: String(getNumThreads()) };
  const printed = execFileSync(command, [script, model, recipe, tokens, output], {
    env,
    encoding: 'utf8',
    stdio: 'pipe',
    maxBuffer: Infinity,
  });
  return { ...(JSON.parse(printed.trim().split('\n').at(-1) ?? '') as Cost), output };
}

const describe = ({ seconds, kilobytes }: Cost): string =>
  `${seconds.toFixed(1)} s, ${Math.round(kilobytes / 1024)} MB`;

/** Runs each wanted one-shot job here and in llm-compressor, and prints the comparison. */
export async function benchOneshot(python: string, isWanted: (name: string) => boolean): Promise<void> {
  const ours = [process.execPath, 'build/bench/oneshot-job.js'];
  const theirs = [python, 'bench/peers/oneshot.py'];
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-bench-'));
  try {
    manualSeed(0);
    const methods = Object.keys(RECIPES).filter(isWanted);
    if (methods.length > 0) {
      const model = process.env.BENCH_MODEL ?? randomLlama(folder, 4);
      const rows = process.env.BENCH_TEXT ? await realTokens(model, process.env.BENCH_TEXT) : randomTokens();
      const perplexity = (source: string): string =>
        models.fromPretrained<models.CausalLM>(source).perplexity(rows.slice(-TEST_TEXTS)).toFixed(2);
      console.log(
        `\n| Method | Ours | llm-compressor | Speed-up | Our perplexity (dense: ${perplexity(model)}) | Theirs |\n|---|--:|--:|--:|--:|--:|`,
      );
      for (const method of methods) {
        const costs = [ours, theirs].map((side) => runJob(side, folder, model, method, rows));
        const speedUp = `${(costs[1].seconds / costs[0].seconds).toFixed(1)}x`;
        console.log(
          `| ${[method, ...costs.map(describe), speedUp, ...costs.map(({ output }) => perplexity(output))].join(' | ')} |`,
        );
      }
    }
    for (const layers of isWanted('depth') ? [3, 30] : []) {
      console.log(
        `GPTQ of ${layers} layers: ${describe(runJob(ours, folder, randomLlama(folder, layers), 'gptq', randomTokens()))}`,
      );
    }
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}
