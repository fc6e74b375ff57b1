"""Small random models of the newer encoder families, saved by transformers, with their outputs on a padded batch."""

import json
import shutil

import torch
import transformers
from fixture import FIXTURES, wave, write
from safetensors import safe_open

SIZES = {"vocab_size": 40, "hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 20, "max_position_embeddings": 160}
DEBERTA = {"relative_attention": True, "pos_att_type": "p2c|c2p", "position_biased_input": False}
NO_TOKENS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "cls_token_id": 1, "sep_token_id": 2}
T5 = {"d_kv": 6, "d_ff": 20}
CONFIGS = {
    "xlm-roberta": ("xlm-roberta", {"type_vocab_size": 1}),
    "mpnet": ("mpnet", {}),
    "electra": ("electra", {"embedding_size": 12}),
    "modernbert": ("modernbert", NO_TOKENS | {"local_attention": 14, "global_attn_every_n_layers": 2}),
    "modernbert, mean": ("modernbert", NO_TOKENS | {"classifier_pooling": "mean", "norm_bias": True, "attention_bias": True, "mlp_bias": True, "local_rope_theta": 50.0}),
    "deberta-v3": ("deberta-v2", DEBERTA | {"position_buckets": 32, "share_att_key": True, "norm_rel_ebd": "layer_norm"}),
    "deberta-v2, own keys": ("deberta-v2", DEBERTA | {"max_relative_positions": 9, "type_vocab_size": 2, "embedding_size": 12, "position_biased_input": True}),
    "deberta-v2, convolution": ("deberta-v2", DEBERTA | {"position_buckets": 32, "conv_kernel_size": 3, "conv_act": "gelu", "pos_att_type": "c2p", "legacy": False}),
    "nomic_bert": ("nomic_bert", {}),
    "albert": ("albert", {"embedding_size": 12}),
    "albert, groups": ("albert", {"embedding_size": 12, "num_hidden_layers": 4, "num_hidden_groups": 2, "inner_group_num": 2}),
    "t5": ("t5", T5),
    "t5, gated": ("t5", T5 | {"feed_forward_proj": "gated-gelu", "relative_attention_max_distance": 40}),
    "qwen3": ("qwen3", {"num_key_value_heads": 1, "head_dim": 12}),
}
HEADS = ["SequenceClassification", "TokenClassification", "QuestionAnswering", "MaskedLM"]
LENGTHS = [150, 37, 2]
# The outputs of so many tokens are kept, evenly spread.
STEP = 12


def run(model_type, extra, head):
    config = transformers.AutoConfig.for_model(model_type, **SIZES | extra | {"num_labels": 2 if head == "QuestionAnswering" else 3})
    plain = "AutoModelForTextEncoding" if model_type == "t5" else "AutoModel"
    model = getattr(transformers, f"AutoModelFor{head}" if head else plain).from_config(config).eval()
    folder = FIXTURES / "scratch"
    model.save_pretrained(folder)
    with safe_open(folder / "model.safetensors", "pt") as file:
        shapes = {name: file.get_slice(name).get_shape() for name in file.keys()}
    # The weights follow from their names in the file, so the fixture need not hold them.
    weights = {name: (0.3 * wave(shape, sum(name.encode())) + (len(shape) == 1 and name.endswith("weight"))) for name, shape in shapes.items()}
    transformers.modeling_utils.safe_save_file(weights, folder / "model.safetensors", metadata={"format": "pt"})
    model = type(model).from_pretrained(folder).eval()
    stated = json.loads((folder / "config.json").read_text())
    shutil.rmtree(folder)

    mask = (torch.arange(LENGTHS[0]) < torch.tensor(LENGTHS)[:, None]).long()
    ids = torch.where(mask == 1, 3 + torch.arange(mask.numel()).view(mask.shape) ** 2 % 37, config.pad_token_id or 0)
    with torch.no_grad():
        outputs = model(input_ids=ids, attention_mask=mask)
    names = [name for name in outputs if name.endswith("logits") or name == "last_hidden_state"]
    kept = lambda value: value if head == "SequenceClassification" else value[mask == 1][::STEP].reshape(-1, *value.shape[2:])[..., :16 if value.ndim == 2 else 3]
    return {"config": stated, "shapes": shapes, "outputs": {name: kept(outputs[name]) for name in names}}


def heads_of(name):
    if name.startswith(("qwen3", "t5")):
        return [""]
    if "," in name:
        return ["SequenceClassification", "MaskedLM"]
    return ["", *(head for head in HEADS if (name, head) != ("nomic_bert", "QuestionAnswering"))]


write("families", {f"{name} {head}".strip(): run(*CONFIGS[name], head) for name in CONFIGS for head in heads_of(name)})
