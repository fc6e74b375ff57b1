"""Writes the JSON files that the tests compare against. Run the scripts beside this one to renew them."""

import json
from pathlib import Path

import torch

FIXTURES = Path(__file__).parent.parent / "fixtures"


def wave(shape, phase):
    return (torch.arange(torch.Size(shape).numel(), dtype=torch.float64) ** 2 * 0.37 + phase).sin().float().view(shape)


def encode(tensor):
    values = tensor.detach().flatten().tolist()
    if tensor.dtype == torch.float32:
        values = [float(f"{value:.9g}") for value in values]
    return {"dtype": str(tensor.dtype).removeprefix("torch."), "shape": list(tensor.shape), "data": values}


def write(name, cases):
    lines = [f"{json.dumps(key)}:{json.dumps(case, default=encode, separators=(',', ':'))}" for key, case in cases.items()]
    (FIXTURES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
