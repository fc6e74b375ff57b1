"""What llm-compressor makes of a tiny Llama: the weights after each method, and the files of each scheme."""

import json
import tempfile
from pathlib import Path

import tokenizers
import torch
import transformers
from compressed_tensors.quantization import forward_quantize
from fixture import FIXTURES
from llmcompressor import oneshot
from safetensors.torch import load_file, save_file

# Its AWQ pins memory, which fails without a GPU.
torch.Tensor.pin_memory = lambda tensor: tensor

FOLDER = FIXTURES / "oneshot"
SIZES = {"vocab_size": 64, "hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
HEAD = 'ignore: ["re:.*lm_head"]'


def weights(**args):
    return f"config_groups: {json.dumps({'g': {'targets': ['Linear'], 'weights': args}})}, {HEAD}"


INT4 = weights(num_bits=4, strategy="group", group_size=16)
# A symmetric group's extreme lies on a tie, whose chance rounding could decide between two of AWQ's candidates.
INT4_ASYMMETRIC = weights(num_bits=4, symmetric=False, strategy="group", group_size=16)
# With several balance layers, sparsetorch weighs their errors in its own way.
DOWN = '{smooth_layer: "re:.*up_proj", balance_layers: ["re:.*down_proj"]}'
METHODS = {
    "gptq": f"GPTQModifier: {{{INT4}, block_size: 16}}",
    "gptq-in-order": f"GPTQModifier: {{{weights(num_bits=4, symmetric=False, strategy='channel')}, actorder: null, dampening_frac: 0.1}}",
    "sparsegpt": f"SparseGPTModifier: {{sparsity: 0.5, {HEAD}}}",
    "sparsegpt-2of4": f'SparseGPTModifier: {{sparsity: 0.5, mask_structure: "2:4", {HEAD}}}',
    "wanda": f"WandaPruningModifier: {{sparsity: 0.6, {HEAD}}}",
    "wanda-2of4": f'WandaPruningModifier: {{sparsity: 0.5, mask_structure: "2:4", {HEAD}}}',
    "smoothquant": "SmoothQuantModifier: {smoothing_strength: 0.8}",
    "awq": f'AWQModifier: {{mappings: [{DOWN}]}}\n    QuantizationModifier: {{{INT4_ASYMMETRIC}}}',
    "awq-activations-only": f'AWQModifier: {{mappings: [{DOWN}], duo_scaling: false}}\n    QuantizationModifier: {{{INT4_ASYMMETRIC}}}',
}
SCHEMES = {
    "int4": f"QuantizationModifier: {{{INT4}}}",
    "int4-asymmetric": f"QuantizationModifier: {{{INT4_ASYMMETRIC}}}",
    **{name: f"QuantizationModifier: {{scheme: {name}, {HEAD}}}" for name in ["W8A8", "FP8_DYNAMIC", "NVFP4A16", "MXFP4A16"]},
}


@torch.no_grad()
def save_dense():
    torch.manual_seed(0)
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(initializer_range=0.15, **SIZES))
    # A few strong channels, as real models have, so that smoothing and ordering matter.
    for name, gain in model.named_parameters():
        if name.endswith("layernorm.weight"):
            gain.uniform_(0.2, 0.6)[:3] = 3
    model.save_pretrained(FOLDER / "dense")
    (FOLDER / "dense/generation_config.json").unlink()


def compress(modifier, rows, compressed):
    """The saved tensors of the model's one block, and its quantization_config."""
    model = transformers.AutoModelForCausalLM.from_pretrained(FOLDER / "dense", dtype=torch.float32)
    loader = torch.utils.data.DataLoader([{"input_ids": row, "attention_mask": torch.ones_like(row)} for row in rows])
    unused = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizers.Tokenizer(tokenizers.models.BPE()))
    oneshot(model=model, recipe=f"a_stage:\n  a_modifiers:\n    {modifier}\n", dataset=loader, processor=unused)
    if "AWQ" in modifier:
        # It leaves the weights unrounded until they are packed.
        for layer in model.model.layers.modules():
            if isinstance(layer, torch.nn.Linear):
                layer.weight.data = forward_quantize(layer, layer.weight, "weight", layer.quantization_scheme.weights)
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder, save_compressed=compressed)
        tensors = {name: value.clone() for name, value in load_file(f"{folder}/model.safetensors").items() if ".layers." in name}
        return tensors, json.loads(Path(folder, "config.json").read_text()).get("quantization_config")


save_dense()
rows = torch.randint(0, 64, (8, 32))
cases = {"rows": rows.tolist(), "methods": METHODS, "schemes": {}}
for name, modifier in METHODS.items():
    tensors, _ = compress(modifier, rows, compressed=False)
    save_file(tensors, FOLDER / f"{name}.safetensors")
for name, modifier in SCHEMES.items():
    tensors, config = compress(modifier, rows, compressed=True)
    save_file(tensors, FOLDER / f"{name}.safetensors")
    cases["schemes"][name] = {"modifier": modifier, "config": config}
(FIXTURES / "oneshot.json").write_text(json.dumps(cases, separators=(",", ":")) + "\n")
