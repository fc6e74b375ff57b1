"""A reranker in ONNX Runtime's fp32, with the batch size that suits it best here."""

import json

import numpy
from peers import serving
from peers.serving import FOLDER, fastest_of, padded, tokenizer

BATCH_SIZES = [1, 4, 16]


def onnxruntime():
    session = serving.session_for("fp32")
    lists = json.loads((FOLDER / "lists.json").read_text())
    pairs = [(entry["query"], document) for entry in lists for document in entry["documents"]]
    tokenizer.enable_truncation(512)

    def score(size):
        encodings = tokenizer.encode_batch(pairs)
        order = numpy.argsort([len(encoding) for encoding in encodings])
        batches = [padded([encodings[row] for row in order[start : start + size]]) for start in range(0, len(pairs), size)]
        return numpy.concatenate([session.run(None, feeds)[0][:, 0] for feeds in batches])[numpy.argsort(order)]

    best = fastest_of([lambda size=size: score(size) for size in BATCH_SIZES])
    (FOLDER / "scores.json").write_text(json.dumps(best().tolist()))
    return best
