"""Small random encoders as their users' exporters write them, with PyTorch's results. With a folder, every pair goes there."""

import math
import sys
from pathlib import Path

import torch
import transformers
from archives import repacked
from fixture import FIXTURES, write

SIZES = {"vocab_size": 40, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 48, "max_position_embeddings": 80}
NO_TOKENS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "cls_token_id": 1, "sep_token_id": 2}
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *(f"w{at}" for at in range(35))]
TEXTS = ["w1 w7 w3", " ".join(f"w{at * at % 35}" for at in range(60))]


class First(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, input_ids, attention_mask):
        return self.model(input_ids=input_ids, attention_mask=attention_mask)[0]


class Pooled(First):
    def forward(self, input_ids, attention_mask):
        weights = attention_mask.unsqueeze(-1).float()
        mean = (super().forward(input_ids, attention_mask) * weights).sum(1) / weights.sum(1).clamp(min=1e-9)
        return torch.nn.functional.normalize(mean)


class Homemade(torch.nn.Module):
    """PyTorch's own blocks, with fixed waves for positions."""

    def __init__(self):
        super().__init__()
        self.words = torch.nn.Embedding(40, 16)
        self.register_buffer("waves", (torch.arange(512)[:, None] / 100 ** (torch.arange(16) / 16)).sin())
        block = torch.nn.TransformerEncoderLayer(16, 2, 48, dropout=0, batch_first=True, norm_first=True)
        self.blocks = torch.nn.TransformerEncoder(block, 2, torch.nn.LayerNorm(16), enable_nested_tensor=False)
        self.head = torch.nn.Linear(16, 3)

    def forward(self, input_ids, attention_mask):
        x = self.words(input_ids) * math.sqrt(16) + self.waves[: input_ids.shape[1]]
        return self.head(self.blocks(x, src_key_padding_mask=attention_mask == 0)[:, 0])


def made(model_type, auto="AutoModel", attention="sdpa", **extra):
    config = transformers.AutoConfig.for_model(model_type, **SIZES | extra, num_labels=3)
    return getattr(transformers, auto).from_config(config, attn_implementation=attention)


MODELS = {
    "bert": lambda: First(made("bert")),
    "bert-pooled": lambda: Pooled(made("bert", attention="eager")),
    "roberta-classifier": lambda: First(made("roberta", "AutoModelForSequenceClassification")),
    "distilbert-tagger": lambda: First(made("distilbert", "AutoModelForTokenClassification", hidden_dim=48)),
    "mpnet": lambda: First(made("mpnet", attention="eager")),
    "albert": lambda: First(made("albert", embedding_size=12)),
    "modernbert": lambda: First(made("modernbert", **NO_TOKENS, local_attention=14)),
    "t5": lambda: First(made("t5", "AutoModelForTextEncoding", "eager", d_kv=6, d_ff=48, feed_forward_proj="gated-gelu")),
    "llama": lambda: First(made("llama", num_key_value_heads=1, use_cache=False)),
    "homemade": Homemade,
}
NAMES = ["input_ids", "attention_mask"]
OPEN = [{0: torch.export.Dim.AUTO, 1: torch.export.Dim.AUTO}] * 2
AXES = {name: {0: "batch", 1: "tokens"} for name in NAMES}
WRITERS = {
    "traced.onnx": lambda model, inputs, file: torch.onnx.export(model, inputs, file, input_names=NAMES, dynamic_axes=AXES, dynamo=False, opset_version=14),
    "exported.onnx": lambda model, inputs, file: torch.onnx.export(model, inputs, file, input_names=NAMES, dynamic_shapes=OPEN, external_data=False, verbose=False),
    "pt2": lambda model, inputs, file: repacked(lambda to: torch.export.save(torch.export.export(model, inputs, dynamic_shapes=OPEN), to), file),
    "pt": lambda model, inputs, file: torch.jit.trace(model, inputs, check_trace=False).save(file),
}
KEPT = ["bert-pooled.traced.onnx", "roberta-classifier.pt", "distilbert-tagger.traced.onnx", "modernbert.pt", "t5.traced.onnx", "llama.traced.onnx", "homemade.pt2"]

folder = Path(sys.argv[1]) if len(sys.argv) > 1 else FIXTURES / "imported-encoders"
folder.mkdir(exist_ok=True)
(folder / "vocab.txt").write_text("\n".join(WORDS) + "\n")
torch.backends.mha.set_fastpath_enabled(False)
cases = {}
for name, make in MODELS.items():
    torch.manual_seed(0)
    model = make().eval()
    for weight in model.parameters():
        weight.data += 0.2 * torch.randn_like(weight)
    sample = (torch.randint(5, 40, (2, 7)), torch.tensor([[1] * 7, [1] * 5 + [0] * 2]))
    encoded = [torch.tensor([[2, *map(WORDS.index, text.split()), 3]]) for text in TEXTS]
    with torch.no_grad():
        results = [model(ids, torch.ones_like(ids))[0] for ids in encoded]
    for ending, save in WRITERS.items():
        file = f"{name}.{ending}"
        if len(sys.argv) > 1 or file in KEPT:
            save(model.eval(), sample, str(folder / file))
            cases[file] = {"texts": TEXTS, "results": [result.mean(0) if result.shape[1:] == (16,) else result for result in results]}
write(folder / "expected", cases)
