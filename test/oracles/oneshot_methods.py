"""llm-compressor's results for the methods that need several blocks, experts or rotations; and the recipes and folders that it saves."""

import json
import shutil
import tempfile
from pathlib import Path

import llmcompressor.pipelines.basic
import tokenizers
import torch
import transformers
from fixture import FIXTURES, write
from llmcompressor import oneshot
from llmcompressor.modifiers.pruning.sparsegpt.sgpt_base import SparsityModifierBase
from safetensors.torch import load_file

# Its AWQ pins memory, which fails without a GPU.
torch.Tensor.pin_memory = lambda tensor: tensor

# Its OWL runs the data through a session that has not begun, which fails.
llmcompressor.pipelines.basic.run_calibration = lambda model, loader: [model(**batch) for batch in loader]

# It then takes the sparsities that it found for a list, which they are not.
find_sparsities = SparsityModifierBase._infer_owl_layer_sparsity
SparsityModifierBase._infer_owl_layer_sparsity = lambda *given: [float(share) for share in find_sparsities(*given).values()]

FOLDER = FIXTURES / "methods"
SIZES = {"vocab_size": 24, "hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_key_value_heads": 2, "initializer_range": 0.2}
MODELS = {
    "llama": transformers.LlamaConfig(num_hidden_layers=3, **SIZES),
    "mixtral": transformers.MixtralConfig(num_hidden_layers=2, num_local_experts=4, **SIZES),
}
HEAD = 'ignore: ["re:.*lm_head"]'
INT3 = f"config_groups: {{g: {{targets: [Linear], weights: {{num_bits: 3, symmetric: false, strategy: group, group_size: 8}}}}}}, {HEAD}"
# By name: the model, the recipe, and whether its folder is kept.
CASES = {
    "log-equalization": ("llama", "SmoothQuantModifier: {algorithm: log_equalization}", False),
    "imatrix": ("llama", f"QuantizationModifier: {{{INT3}, weight_observer: imatrix_mse}}", False),
    "owl": ("llama", "WandaPruningModifier: {sparsity: 0.5, sparsity_profile: owl, owl_m: 3, owl_lmbda: 0.2, targets: [LlamaDecoderLayer]}", False),
    "spinquant": ("llama", "SpinQuantModifier: {rotations: [R1, R2], transform_type: hadamard}", False),
    "quip": ("llama", f"QuIPModifier: {{rotations: [v, u], transform_type: hadamard}}\n    QuantizationModifier: {{{INT3}}}", True),
    # It leaves layers of fewer than 32 channels in float.
    "autoround": ("../oneshot/dense", f"AutoRoundModifier: {{{INT3.replace('false', 'true')}, iters: 100, enable_torch_compile: false}}", False),
    "reap": ("mixtral", "REAPPruningModifier: {sparsity: 0.25}", False),
    "mixtral": ("mixtral", f"QuantizationModifier: {{{INT3.replace('3', '4')}}}", True),
    "by-head": ("llama", "QuantizationModifier: {kv_cache_scheme: {num_bits: 8, type: float, strategy: attn_head}}", True),
    "gptq": ("llama", f"GPTQModifier: {{{INT3}}}", False),
    "awq": ("llama", f"AWQModifier: {{}}\n    QuantizationModifier: {{{INT3}}}", False),
    "sparsegpt": ("llama", f"SparseGPTModifier: {{sparsity: 0.5, {HEAD}}}", False),
}


def keep_only_the_model(folder):
    for file in folder.iterdir():
        if file.name not in ["config.json", "model.safetensors", "recipe.yaml"]:
            file.unlink()


def original_logits(source):
    return transformers.AutoModelForCausalLM.from_pretrained(FOLDER / source)(rows[:4]).logits


def run(name, source, modifier, keeps):
    model = transformers.AutoModelForCausalLM.from_pretrained(FOLDER / source, dtype=torch.float32)
    # OWL sums norms batch by batch, so it gets one batch.
    loader = torch.utils.data.DataLoader([{"input_ids": row, "attention_mask": torch.ones_like(row)} for row in rows], batch_size=16 if name == "owl" else 1)
    unused = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizers.Tokenizer(tokenizers.models.BPE()))
    # Its usual pipeline routes this Mixtral's tokens otherwise than the model itself does.
    pipeline = {"pipeline": "basic"} if name == "reap" else {}
    oneshot(model=model, recipe=f"a_stage:\n  a_modifiers:\n    {modifier}\n", dataset=loader, processor=unused, **pipeline)
    with torch.no_grad(), tempfile.TemporaryDirectory() as temporary:
        # AutoRound leaves its blocks in bfloat16.
        with torch.autocast("cpu", enabled=name == "autoround"):
            logits = model(rows[:4]).logits.float()
        folder = FOLDER / f"saved-{name}" if keeps else Path(temporary)
        model.save_pretrained(folder, save_compressed=keeps)
        keep_only_the_model(folder)
        weights = load_file(folder / "model.safetensors")
        return {
            "source": source,
            "modifier": modifier,
            "saved": (folder / "recipe.yaml").read_text(),
            "logits": logits[:1, :, :6],
            "error": (logits - original_logits(source)).square().mean().item(),
            "weights": {key: value[:2] for key, value in weights.items() if key.endswith(("0.self_attn.v_proj.weight", "2.self_attn.o_proj.weight"))},
            "zeros": [(value == 0).float().mean().item() for key, value in sorted(weights.items()) if key.endswith("up_proj.weight")],
        }


shutil.rmtree(FOLDER, ignore_errors=True)
torch.manual_seed(0)
rows = torch.randint(0, 24, (16, 12))

for name, config in MODELS.items():
    with torch.no_grad():
        model = transformers.AutoModelForCausalLM.from_config(config)
        for key, gain in model.named_parameters():
            if key.endswith("layernorm.weight"):
                gain.uniform_(0.2, 0.6)[: 1 + int(key.split(".")[2])] = 3
        
    # Mixtral's experts stay fused, as transformers 5 holds them.
    model.save_pretrained(FOLDER / name, save_original_format=False)
    keep_only_the_model(FOLDER / name)

torch.manual_seed(0)
classifier = transformers.Qwen3ForSequenceClassification(transformers.Qwen3Config(num_hidden_layers=1, head_dim=8, num_labels=3, pad_token_id=24 - 1, **SIZES))
classifier.save_pretrained(FOLDER / "classifier")
others = {"rows": rows.tolist(), "mixtral": original_logits("mixtral")[:1, :, :6], "classes": classifier(rows[:2].clamp(max=22)).logits}
write("methods", others | {"cases": {name: run(name, *case) for name, case in CASES.items()}})
