// GPT-2 in llama.cpp's formats: by plain rounding, by its quantizer with an importance matrix, and by GPTQ.
import assert from 'node:assert';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { exportGguf, models, nn, noGrad, oneshot, type Tensor, tensor, tidy } from 'sparsetorch';
import { DATA_FOLDER, passages } from './inputs.js';
import type { Setting, Table } from './table.js';

const MODEL = 'openai-community/gpt2';
const CALIBRATION_TEXTS = 64;
const TEST_TEXTS = 24;
const TOKENS = 128;
const GGUF_NAMES = {
  'attn.c_attn': 'attn_qkv',
  'attn.c_proj': 'attn_output',
  'mlp.c_fc': 'ffn_up',
  'mlp.c_proj': 'ffn_down',
};

function logProbabilities(model: models.CausalLM, ids: number[]): Tensor {
  return tidy(() =>
    noGrad(() => nn.functional.logSoftmax(model.forward(tensor([ids], { dtype: 'int64' })).logits, 2)),
  );
}

/** What llama-imatrix records: each input's mean square. */
function importanceOf(model: models.CausalLM, rows: number[][]): Record<string, number[]> {
  const importance: Record<string, number[]> = {};
  const hooks = model.namedModules().flatMap(([name, layer]) => {
    const [, block, part] = /^transformer\.h\.(\d+)\.(\w+\.c_\w+)$/.exec(name) ?? [];
    if (!block && name !== 'lm_head') return [];
    const key = block
      ? `blk.${block}.${GGUF_NAMES[part as keyof typeof GGUF_NAMES]}.weight`
      : 'token_embd.weight';
    return layer.registerForwardPreHook((_, [input]) => {
      const squares = (input as Tensor).square().mean([0, 1]).tolist() as number[];
      importance[key] = squares.map((square, at) => square / rows.length + (importance[key]?.[at] ?? 0));
    });
  });
  for (const ids of rows) logProbabilities(model, ids).dispose();
  for (const hook of hooks) hook.remove();
  return importance;
}

async function* measure({ python }: Setting): AsyncIterable<string[]> {
  const llamaCpp = String(process.env.PEER_LLAMA_CPP);
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-bench-'));
  const file = (name: string): string => path.join(folder, name);
  const rows = await passages(MODEL, TOKENS);
  const dataset = rows.slice(0, CALIBRATION_TEXTS);
  const unseen = rows.slice(-TEST_TEXTS);
  const original = models.fromPretrained<models.CausalLM>(MODEL);
  const expected = unseen.map((ids) => logProbabilities(original, ids));
  const describe = (name: string): string => {
    const model = models.fromPretrained<models.CausalLM>(file(name));
    const divergences = unseen.map((ids, at) =>
      tidy(() => expected[at].sub(logProbabilities(model, ids)).mul(expected[at].exp()).sum().item()),
    );
    const mean = divergences.reduce((a, b) => a + b) / (TEST_TEXTS * TOKENS);
    const range = [Math.min(...divergences), Math.max(...divergences)].map((sum) =>
      (sum / TOKENS).toFixed(3),
    );
    return `${mean.toFixed(3)} (${range.join('–')})`;
  };
  const ours = async (modifier: string, type: string): Promise<string> => {
    const recipe = `a_stage:\n  a_modifiers:\n    ${modifier}: {scheme: {${type}: [Linear], Q6_K: [lm_head]}}\n`;
    await oneshot({ model: MODEL, recipe, dataset, outputDir: file('output') });
    exportGguf(file('output'), file('ours.gguf'));
    fs.rmSync(file('output'), { recursive: true });
    return describe('ours.gguf');
  };
  try {
    exportGguf(MODEL, file('float.gguf'), { type: 'F32' });
    fs.writeFileSync(file('importance.json'), JSON.stringify(importanceOf(original, dataset)));
    for (const type of ['Q4_0', 'Q4_K']) {
      const files = [file('float.gguf'), file('theirs.gguf')];
      execFileSync(
        python,
        ['bench/peers/llama_quantize.py', llamaCpp, ...files, type, file('importance.json')],
        { stdio: 'pipe' },
      );
      const rounding = await ours('QuantizationModifier', type);
      const gptq = await ours('GPTQModifier', type);
      const [own, theirs] = ['ours.gguf', 'theirs.gguf'].map((name) => fs.statSync(file(name)).size);
      assert(Math.abs(own / theirs - 1) < 1e-3, `The files differ in size: ${own} and ${theirs} bytes.`);
      yield [type, `${(own / 1e6).toFixed(1)} MB`, rounding, describe('theirs.gguf'), gptq];
    }
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

/** KL divergences from the original, at equal size. */
export const ggufTable: Table = {
  columns: ['Type', 'File:', 'Plain rounding:', 'llama.cpp with an importance matrix:', 'Our GPTQ:'],
  needs: { ...DATA_FOLDER, PEER_LLAMA_CPP: 'a folder in which node-llama-cpp is installed' },
  peers: [],
  rows: measure,
};
