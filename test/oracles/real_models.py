"""What transformers gives for models on the hub. `npm run test:real` compares with it."""

import torch
import transformers
from fixture import write
from sentence_transformers import CrossEncoder, SentenceTransformer

TEXTS = ["A lovely town.", "It wasn't worth the €12, and the café was DREADFUL 😀.", "东京是日本的首都。Москва — столица."]
NAMES = [
    "Angela Merkel met Jean-Luc O'Neill of the U.N. in São Paulo.",
    "我在Google工作，住在Berlin和北京。",
    "Flights:Paris/London,New York;@Lufthansa #Tokyo",
    "😀 Владимир visited Kyiv\u00a0and\tWarsaw",
]
PAIRS = [("How many people live in Berlin?", "Berlin has 3.5 million inhabitants."), ("How many people live in Berlin?", "Paris has museums.")]
TOKENIZERS = ["FacebookAI/roberta-base", "FacebookAI/xlm-roberta-base", "distilbert/distilgpt2", "sentence-transformers/all-mpnet-base-v2"]


@torch.no_grad()
def run(kind, name, inputs):
    return kind.from_pretrained(name)(**transformers.AutoTokenizer.from_pretrained(name)(*inputs, return_tensors="pt"))


ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
RANKER = "cross-encoder/ms-marco-MiniLM-L6-v2"
SENTIMENT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
TAGGER = "dslim/bert-base-NER"
EMBEDDERS = [f"sentence-transformers/{name}" for name in ["all-MiniLM-L6-v2", "all-mpnet-base-v2", "paraphrase-multilingual-MiniLM-L12-v2"]]
AWKWARD = [*TEXTS, "", "  \n", "The river runs past the old mill, and on to the sea. " * 60]
QUERY = PAIRS[0][0]
tagger = transformers.pipeline("ner", TAGGER, aggregation_strategy="first")
write(
    "real-models",
    {
        "texts": TEXTS,
        "ids": {name: transformers.AutoTokenizer.from_pretrained(name)(TEXTS)["input_ids"] for name in TOKENIZERS},
        "encoder": {"name": ENCODER, "lastTokens": [run(transformers.AutoModel, ENCODER, [text]).last_hidden_state[0, -1, :16] for text in TEXTS]},
        "ranker": {"name": RANKER, "pairs": PAIRS, "scores": [run(transformers.AutoModelForSequenceClassification, RANKER, pair).logits.item() for pair in PAIRS]},
        "awkward": AWKWARD,
        "vectors": {name: SentenceTransformer(name).encode(AWKWARD, convert_to_tensor=True)[:, ::8] for name in EMBEDDERS},
        "ranking": {"query": QUERY, "results": [{"index": int(r["corpus_id"]), "score": float(r["score"])} for r in CrossEncoder(RANKER).rank(QUERY, [*AWKWARD[:4], AWKWARD[5], PAIRS[0][1]])]},
        "sentiment": {"name": SENTIMENT, "results": transformers.pipeline("text-classification", SENTIMENT)(TEXTS)},
        "tagger": {
            "name": TAGGER,
            "texts": NAMES,
            "entities": [[[e["entity_group"], text[e["start"] : e["end"]], float(e["score"])] for e in tagger(text)] for text in NAMES],
        },
    },
)
