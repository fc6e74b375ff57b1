"""Holds a peer to the outputs that we gave for the same inputs. bench/outputs.ts leaves both."""

import json
import os
from pathlib import Path

import numpy
import torch

FOLDER = Path(os.environ["BENCH_FOLDER"])
# Two int8 engines round differently, and a random network spreads that.
TOLERANCES = {"fp32": 1e-3, "int8": 0.1}


def read(name):
    index = json.loads((FOLDER / f"{name}.json").read_text())
    return {entry["key"]: numpy.fromfile(FOLDER / f"{name}-{entry['key']}.bin", entry["dtype"]).reshape(entry["shape"]) for entry in index}


def inputs():
    return read("inputs")


def tensors():
    return {key: torch.from_numpy(array).clone() for key, array in inputs().items()}


def expect(key, theirs, tolerance=TOLERANCES["fp32"]):
    ours = read("outputs")[key].astype("float64").ravel()
    theirs = theirs.detach().numpy() if torch.is_tensor(theirs) else numpy.asarray(theirs)
    distance = numpy.linalg.norm(theirs.ravel() - ours) / numpy.linalg.norm(ours)
    print(f"The peer's {key} differs from ours by {distance:.1e} of its size")
    assert distance < tolerance


def checked(run, precision):
    """For a model, by its first output."""
    expect(next(iter(read("outputs"))), run()[0], TOLERANCES[precision])
    return run
