"""A tiny Llama that the gguf package writes, with a tensor of random blocks in each type, and what it reads them as."""

import gguf
import numpy as np
import torch
from fixture import FIXTURES, write

TYPES = ["Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0", "Q2_K", "Q3_K", "Q4_K", "Q5_K", "Q6_K"]
LAYERS = {"attn_q": "self_attn.q_proj", "attn_k": "self_attn.k_proj", "attn_v": "self_attn.v_proj", "ffn_gate": "mlp.gate_proj", "ffn_up": "mlp.up_proj"}
random = np.random.default_rng(0)
writer = gguf.GGUFWriter(FIXTURES / "types.gguf", "llama")
sizes = {"block_count": 2, "context_length": 32, "embedding_length": 256, "feed_forward_length": 2, "attention.head_count": 1}
for key, value in (sizes | {"attention.key_length": 2, "rope.dimension_count": 2}).items():
    writer.add_uint32(f"llama.{key}", value)
writer.add_layer_norm_rms_eps(1e-5)
writer.add_tokenizer_model("gpt2")
writer.add_token_list(["a", "b", "ab"])
writer.add_token_merges(["a b"])


def add_floats(name, *shape):
    writer.add_tensor(f"{name}.weight", random.normal(size=shape).astype(np.float16))


def random_blocks(kind):
    weights, size = gguf.GGML_QUANT_SIZES[kind]
    while True:
        blocks = random.integers(0, 256, (2, 256 // weights * size), dtype=np.uint8)
        with np.errstate(all="ignore"):
            values = gguf.dequantize(blocks, kind)
        if np.isfinite(values).all():
            return blocks, values


expected = {}
add_floats("token_embd", 3, 256)
add_floats("output_norm", 256)
for layer in range(2):
    for name, shape in {"attn_norm": [256], "ffn_norm": [256], "attn_output": [256, 2], "ffn_down": [256, 2]}.items():
        add_floats(f"blk.{layer}.{name}", *shape)
    for (name, own), kind in zip(LAYERS.items(), TYPES[5 * layer :]):
        blocks, values = random_blocks(gguf.GGMLQuantizationType[kind])
        writer.add_tensor(f"blk.{layer}.{name}.weight", blocks, raw_dtype=gguf.GGMLQuantizationType[kind])
        expected[kind] = {"name": f"model.layers.{layer}.{own}.weight", "values": torch.tensor(values[1])}
writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()

weight = random.normal(size=(2, 64)).astype(np.float32)
kinds = {name: gguf.GGMLQuantizationType[name] for name in ["Q4_0", "Q4_1", "Q5_0", "Q8_0"]}
rounded = {name: torch.tensor(gguf.dequantize(gguf.quantize(weight, kind), kind)) for name, kind in kinds.items()}
write("gguf", {"types": expected, "weight": torch.tensor(weight), "rounded": rounded})
