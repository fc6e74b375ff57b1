"""Holds a peer to the outputs that we gave for the same inputs."""

import json
import os

import numpy

FOLDER = os.environ["BENCH_FOLDER"]


def read(name):
    with open(f"{FOLDER}/{name}.json") as file:
        return {key: numpy.array(array["data"], array["dtype"]).reshape(array["shape"]) for key, array in json.load(file).items()}


def inputs():
    return read("inputs")


def checked(run, precision):
    """Two int8 engines round differently, and a random network spreads that."""
    ours, *_ = read("outputs").values()
    distance = numpy.linalg.norm(numpy.asarray(run()[0]) - ours) / numpy.linalg.norm(ours)
    print(f"The peer's outputs differ from ours by {distance:.1e} of their size")
    assert distance < (1e-3 if precision == "fp32" else 0.3)
    return run
