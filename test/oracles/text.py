"""Tiny encoders from transformers with their tokens, logits and gradients; and metrics from the usual libraries."""

import json
import random

import pyarrow
import pyarrow.parquet
import torch
import transformers
from fixture import FIXTURES, wave, write
from scipy import stats
from seqeval import metrics as seqeval
from sklearn.metrics import f1_score, matthews_corrcoef
from tokenizers import ByteLevelBPETokenizer
from tokenizers.processors import RobertaProcessing

FOLDER = FIXTURES / "text"
WORDS = "the a film was good bad very not ann bob lives in paris rome who where does live ##s ##ing . , ? ' cafe".split()
TEXTS = [("The film was VERY good, Ann's café 😀.", "Who lives in Paris?"), ("bad", "Bob was not living in Rome. " * 9)]

for family in ["bert", "roberta"]:
    (FOLDER / family).mkdir(parents=True, exist_ok=True)
(FOLDER / "bert/vocab.txt").write_text("\n".join(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]) + "\n")
bpe = ByteLevelBPETokenizer()
bpe.train_from_iterator([" ".join(WORDS)] * 2, vocab_size=300, special_tokens=["<s>", "<pad>", "</s>", "<unk>", "<mask>"])
bpe.post_processor = RobertaProcessing(("</s>", 2), ("<s>", 0), add_prefix_space=False)
bpe.save(str(FOLDER / "roberta/tokenizer.json"), pretty=False)
TOKENIZERS = {
    "bert": transformers.BertTokenizer.from_pretrained(FOLDER / "bert"),
    "roberta": transformers.RobertaTokenizer.from_pretrained(FOLDER / "roberta"),
}
SIZES = {"hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 12}
CONFIGS = {
    "bert": SIZES,
    "roberta": SIZES | {"type_vocab_size": 1, "layer_norm_eps": 1e-5},
    "distilbert": {"dim": 8, "n_layers": 2, "n_heads": 2, "hidden_dim": 12},
}


def run(family, head, labels, **extra):
    tokenizer = TOKENIZERS["roberta" if family == "roberta" else "bert"]
    settings = CONFIGS[family] | extra | {"vocab_size": len(tokenizer), "max_position_embeddings": 32}
    model = getattr(transformers, f"AutoModelFor{head}").from_config(transformers.AutoConfig.for_model(family, **settings)).eval()
    for name, parameter in model.named_parameters():
        parameter.data = 0.5 * wave(parameter.shape, sum(name.replace("decoder.", "").encode()))
    inputs = tokenizer(*map(list, zip(*TEXTS[:1], ("bad", "good"))), truncation=True, max_length=12, padding=True, return_tensors="pt")
    if family != "bert":
        inputs.pop("token_type_ids", None)
    labels = labels(inputs["input_ids"].masked_fill(inputs["attention_mask"] == 0, -100))
    outputs = model(**inputs, **labels)
    outputs.loss.backward()
    return {
        "config": settings | {"model_type": family, "architectures": [type(model).__name__]},
        "inputs": dict(inputs) | labels,
        "outputs": {key: value[..., :6] if head == "MaskedLM" and value.ndim else value for key, value in outputs.items()},
        "gradNorms": {name: parameter.grad.norm().item() for name, parameter in model.named_parameters()},
        "positionGrad": model.base_model.embeddings.position_embeddings.weight.grad[:4],
    }


HEADS = {
    "single": ("SequenceClassification", lambda _: {"labels": torch.tensor([2, 0])}, {"num_labels": 3}),
    "multi-label": ("SequenceClassification", lambda _: {"labels": torch.tensor([[1.0, 1], [0, 1]])}, {}),
    "regression": ("SequenceClassification", lambda _: {"labels": torch.tensor([0.5, 2])}, {"num_labels": 1}),
    "tokens": ("TokenClassification", lambda ids: {"labels": torch.where(ids < 0, ids, ids % 3)}, {"num_labels": 3}),
    "questions": ("QuestionAnswering", lambda _: {"start_positions": torch.tensor([1, 2]), "end_positions": torch.tensor([3, 2])}, {}),
    "masks": ("MaskedLM", lambda ids: {"labels": ids}, {}),
}
write("encoders", {f"{f} {name}": run(f, head, labels, **extra) for f in CONFIGS for name, (head, labels, extra) in HEADS.items()})
write("tokens", {f: [[*pair, t(*pair, truncation=True, max_length=40)["input_ids"]] for pair in TEXTS] for f, t in TOKENIZERS.items()})

random.seed(0)
TAGS = ["O", "O", "B-a", "I-a", "B-b-c", "I-b-c", "E-a", "S-a"]
expected = [random.choices(TAGS, k=12) for _ in range(20)]
predicted = [[tag if random.random() < 0.8 else random.choice(TAGS) for tag in tags] for tags in expected]
a, b = ([random.randrange(5) for _ in range(40)] for _ in range(2))
x, y = ([value % 2 for value in values] for values in (a, b))
write(
    "metrics",
    {
        "entityScores": [predicted, expected, {n: getattr(seqeval, f"{n}_score")(expected, predicted) for n in ["precision", "recall", "f1"]}],
        "pearson": [a, b, stats.pearsonr(a, b)[0]],
        "spearman": [a, b, stats.spearmanr(a, b)[0]],
        "matthews": [x, y, matthews_corrcoef(y, x)],
        "f1": [x, y, f1_score(y, x)],
    },
)

features = {"info": {"features": {"label": {"names": ["negative", "positive"], "_type": "ClassLabel"}}}}
table = pyarrow.table({"sentence": ["good film", "bad film"] * 4, "label": [1, 0] * 4, "idx": range(8)})
pyarrow.parquet.write_table(table.replace_schema_metadata({"huggingface": json.dumps(features)}), FOLDER / "sst2.parquet")
