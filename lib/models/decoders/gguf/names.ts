// What llama.cpp calls each family and each of its layers.
import { present } from '../../../common/objects.js';
import type { Tensor } from '../../../tensor/tensor.js';

/** From a `model_type` to llama.cpp's architecture. */
export const ARCHITECTURES: Record<string, string> = {
  llama: 'llama',
  mistral: 'llama',
  mixtral: 'llama',
  qwen2: 'qwen2',
  qwen3: 'qwen3',
  qwen3_moe: 'qwen3moe',
  gpt2: 'gpt2',
  gemma3_text: 'gemma3',
  phi3: 'phi3',
};

const OUTER: Partial<Record<string, string>> = {
  'model.embed_tokens': 'token_embd',
  'transformer.wte': 'token_embd',
  'transformer.wpe': 'position_embd',
  'model.norm': 'output_norm',
  'transformer.ln_f': 'output_norm',
  lm_head: 'output',
};

const IN_BLOCK: Partial<Record<string, string>> = {
  input_layernorm: 'attn_norm',
  post_attention_layernorm: 'ffn_norm',
  ln_1: 'attn_norm',
  ln_2: 'ffn_norm',
  pre_feedforward_layernorm: 'ffn_norm',
  post_feedforward_layernorm: 'post_ffw_norm',
  q_proj: 'attn_q',
  k_proj: 'attn_k',
  v_proj: 'attn_v',
  qkv_proj: 'attn_qkv',
  o_proj: 'attn_output',
  q_norm: 'attn_q_norm',
  k_norm: 'attn_k_norm',
  gate_proj: 'ffn_gate',
  up_proj: 'ffn_up',
  gate_up_proj: 'ffn_up',
  down_proj: 'ffn_down',
  gate: 'ffn_gate_inp',
  w1: 'ffn_gate',
  w3: 'ffn_up',
  w2: 'ffn_down',
  c_attn: 'attn_qkv',
  c_fc: 'ffn_up',
  c_proj: 'ffn_down',
};

/** Where a tensor is in GGUF. A layer's experts are one tensor there. */
export interface GgufPlace {
  name: string;
  expert?: number;
}

/** The place of a tensor of a model's state dict. */
export function ggufPlaceOf(name: string, architecture: string): GgufPlace {
  const parts = name.split('.');
  const [layer, kind] = parts.slice(-2);
  const outer = OUTER[parts.slice(0, -1).join('.')];
  if (outer) return { name: `${outer}.${kind}` };
  const [block, expert] = parts.filter((part) => /^\d+$/.test(part)).map(Number) as [number, number?];
  let own = present(IN_BLOCK[layer]);
  if (name.includes('.attn.c_proj.')) own = 'attn_output';
  if (architecture === 'gemma3' && layer === 'post_attention_layernorm') own = 'post_attention_norm';
  return { name: `blk.${block}.${own}${expert === undefined ? '' : '_exps'}.${kind}`, expert };
}

/** A change between a model's tensor and GGUF's. One that `keepsRows` whole can be done to blocks too. */
export interface Conversion {
  toGguf(values: Tensor): Tensor;
  fromGguf(values: Tensor): Tensor;
  keepsRows: boolean;
}

/** The change that a tensor of GGUF's name needs, if any. */
export function conversionOf(name: string, architecture: string, headWidth: number): Conversion | undefined {
  if (architecture === 'gemma3' && name.endsWith('norm.weight')) {
    return {
      toGguf: (gains) => gains.to('float32').add(1),
      fromGguf: (gains) => gains.to('float32').sub(1),
      keepsRows: false,
    };
  }
  if (architecture !== 'llama' || !/\.attn_[qk]\./.test(name)) return undefined;
  // There, a head's neighbouring rows turn together; here, row i turns with row i + half.
  const swapped = (sizes: number[]) => (rows: Tensor) =>
    rows
      .reshape([rows.size(0) / headWidth, ...sizes, -1])
      .transpose(1, 2)
      .reshape(rows.shape);
  return { toGguf: swapped([2, headWidth / 2]), fromGguf: swapped([headWidth / 2, 2]), keepsRows: true };
}
