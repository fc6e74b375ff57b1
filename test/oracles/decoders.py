"""Tiny language models from transformers, with their logits, losses and greedy continuations."""

import tempfile

import torch
import transformers
from fixture import wave, write
from safetensors.torch import load_file, save_file

SIZES = {"vocab_size": 16, "hidden_size": 32, "intermediate_size": 12, "num_hidden_layers": 2, "max_position_embeddings": 32}
SIZES |= {"num_attention_heads": 4, "num_key_value_heads": 2, "eos_token_id": None, "bos_token_id": None}
SCALED = {"factor": 4.0, "rope_theta": 100.0}
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 8}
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
}


@torch.no_grad()
def run(family, extra):
    config = transformers.AutoConfig.for_model(family, **(SIZES | extra))
    with tempfile.TemporaryDirectory() as folder:
        # Through a file, because the names that count are a checkpoint's.
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        file = f"{folder}/model.safetensors"
        weights = {name: 0.4 * wave(value.shape, sum(name.encode())) + name.endswith("norm.weight") for name, value in load_file(file).items()}
        save_file(weights, file, {"format": "pt"})
        model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    ids = torch.tensor([[3, 1, 4, 1, 5, 9, 2, 6]])
    outputs = model(ids, labels=ids)
    return {
        "config": config.to_diff_dict(),
        "names": sorted(weights),
        "ids": ids,
        "logits": outputs.logits[..., :5],
        "perplexity": outputs.loss.exp().item(),
        "generated": model.generate(ids, max_new_tokens=5, do_sample=False)[0, 8:].tolist(),
    }


write("decoders", {name: run(*case) for name, case in CASES.items()})
