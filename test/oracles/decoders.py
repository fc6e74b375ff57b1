"""Tiny language models from transformers, with their logits, losses and greedy continuations."""

import json
import tempfile
from pathlib import Path

import torch
import transformers
from fixture import wave, write
from safetensors.torch import load_file, save_file

SIZES = {"vocab_size": 16, "hidden_size": 32, "intermediate_size": 12, "num_hidden_layers": 2, "max_position_embeddings": 32}
SIZES |= {"num_attention_heads": 4, "num_key_value_heads": 2, "eos_token_id": None, "bos_token_id": None}
SCALED = {"factor": 4.0, "rope_theta": 100.0}
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 8}
YARN = SCALED | {"rope_type": "yarn", "original_max_position_embeddings": 8}
LONG = {"rope_type": "longrope", "rope_theta": 100.0, "partial_rotary_factor": 0.5, "short_factor": [1.0, 1.5], "long_factor": [2.0, 5.0]}
WINDOW = {"use_sliding_window": True, "sliding_window": 3}
GEMMA = {"head_dim": 6, "sliding_window": 3, "query_pre_attn_scalar": 16}
CASES = {
    "llama": ("llama", {}),
    "tied, with biases": ("llama", {"tie_word_embeddings": True, "attention_bias": True, "mlp_bias": True}),
    "linear RoPE": ("llama", {"rope_parameters": SCALED | {"rope_type": "linear"}}),
    "dynamic RoPE": ("llama", {"max_position_embeddings": 4, "rope_parameters": SCALED | {"rope_type": "dynamic"}}),
    "yarn": ("llama", {"rope_parameters": SCALED | {"rope_type": "yarn", "original_max_position_embeddings": 8}}),
    "llama3 RoPE": (
        "llama",
        {"rope_parameters": SCALED | {"rope_type": "llama3", "original_max_position_embeddings": 24, "low_freq_factor": 1.0, "high_freq_factor": 4.0}},
    ),
    "mistral": ("mistral", {"sliding_window": 3}),
    "qwen2": ("qwen2", {}),
    "qwen3": ("qwen3", {"head_dim": 6}),
    "mixtral": ("mixtral", {"num_local_experts": 4}),
    "qwen3_moe": ("qwen3_moe", EXPERTS | {"norm_topk_prob": True}),
    "dense and MoE layers": ("qwen3_moe", EXPERTS | {"mlp_only_layers": [0]}),
    "yarn with mscale, untruncated": ("llama", {"rope_parameters": YARN | {"mscale": 1.5, "mscale_all_dim": 0.5, "truncate": False, "beta_slow": 0.3}}),
    "layer_types": ("qwen2", WINDOW | {"layer_types": ["sliding_attention", "full_attention"]}),
    "qwen3_moe with a window": ("qwen3_moe", EXPERTS | WINDOW),
    "gelu": ("llama", {"hidden_act": "gelu"}),
    "gpt2": ("gpt2", {"n_inner": 12}),
    "gpt2 scaled by depth": ("gpt2", {"n_inner": 12, "scale_attn_by_inverse_layer_idx": True, "scale_attn_weights": False}),
    "gemma3": ("gemma3_text", GEMMA | {"sliding_window_pattern": 2, "final_logit_softcapping": 3.0}),
    "phi3": ("phi3", {"pad_token_id": None, "sliding_window": 3}),
    "phi3 with LongRoPE": ("phi3", {"pad_token_id": None, "original_max_position_embeddings": 6, "rope_parameters": LONG}),
}
# Written over the saved config.json, as older tools and people do.
EDITS = {
    "rope_scaling beside rope_parameters": ("llama", {}, {"rope_scaling": {"rope_type": "linear", "factor": 4.0}, "rope_theta": 50.0}),
    
    "gemma3 as transformers 4 saved it": (
        "gemma3_text",
        GEMMA | {"sliding_window_pattern": 2},
        {"rope_parameters": None, "rope_theta": 500.0, "rope_local_base_freq": 20.0, "rope_scaling": {"rope_type": "linear", "factor": 8.0}},
    ),
}


@torch.no_grad()
def run(family, extra, edits={}):
    config = transformers.AutoConfig.for_model(family, **(SIZES | extra))
    with tempfile.TemporaryDirectory() as folder:
        # Through a file, because the names that count are a checkpoint's.
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        file = f"{folder}/model.safetensors"
        weights = {name: 0.4 * wave(value.shape, sum(name.encode())) + name.endswith("norm.weight") for name, value in load_file(file).items()}
        save_file(weights, file, {"format": "pt"})
        stated = json.loads(Path(folder, "config.json").read_text()) | edits
        Path(folder, "config.json").write_text(json.dumps(stated))
        model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    ids = torch.tensor([[3, 1, 4, 1, 5, 9, 2, 6]])
    outputs = model(ids, labels=ids)
    return {
        "config": stated,
        "names": sorted(weights),
        "ids": ids,
        "logits": outputs.logits[..., :5],
        "perplexity": outputs.loss.exp().item(),
        "generated": model.generate(ids, max_new_tokens=5, do_sample=False)[0, 8:].tolist(),
    }


write("decoders", {name: run(*case) for name, case in (CASES | EDITS).items()})
