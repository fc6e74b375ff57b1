"""Writes test/fixtures/packing.json: what sentence-transformers' quantize_embeddings makes of some vectors."""

import json

import numpy
from sentence_transformers.util import quantize_embeddings

vectors = numpy.random.default_rng(0).normal(size=(4, 21)).astype("float32")
ranges = numpy.stack([vectors[:3].min(0), vectors[:3].max(0)])
ranges[:, 5] = 0.25
packed = {
    precision: quantize_embeddings(vectors, precision, ranges=ranges).tolist()
    for precision in ["int8", "uint8", "binary", "ubinary"]
}
with open("../fixtures/packing.json", "w") as file:
    json.dump({"vectors": vectors.tolist(), "ranges": ranges.tolist(), "packed": packed}, file)
