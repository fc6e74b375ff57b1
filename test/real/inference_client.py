"""Asks the server at the given address with huggingface_hub's client, and prints the answers as JSON."""

import json
import sys

from huggingface_hub import InferenceClient

url, image = sys.argv[1:]


def client(name):
    return InferenceClient(model=f"{url}/models/{name}", api_key="key")


texts = ["a good film", "ann lives in paris"]
answers = {
    "vectors": InferenceClient(base_url=url, api_key="key").feature_extraction(texts, normalize=True, truncate=True).tolist(),
    "similarities": client("sentence-transformers/all-MiniLM-L6-v2").sentence_similarity(texts[0], texts),
    "classes": client("classifier").text_classification(texts[0]),
    "best": client("classifier").text_classification(texts[0], top_k=1),
    "entities": client("tagger").token_classification(texts[1]),
    "answer": client("answerer").question_answering(question="where", context=texts[1]),
    "fills": client("filler").fill_mask("a [MASK] film"),
    "image": client("images").image_classification(image),
}
print(json.dumps(answers))
