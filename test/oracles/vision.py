"""torchvision's logits for weights that both sides can compute, so that none need be stored."""

import hashlib

import torch
import torchvision
from fixture import wave, write


def run(name):
    model = getattr(torchvision.models, name)(num_classes=4).eval()
    state = model.state_dict()
    for index, value in enumerate(state.values()):
        if value.ndim > 0:
            noise = wave(value.shape, index)
            value.copy_(noise * (2 / value[0].numel()) ** 0.5 if value.ndim > 1 else 0.5 + 0.1 * noise)
    layout = " ".join(f"{key}:{','.join(map(str, value.shape))}" for key, value in state.items())
    return {"layout": hashlib.sha256(layout.encode()).hexdigest(), "logits": model(wave([2, 3, 40, 40], 0))}


write("vision", {name: run(name) for name in ["resnet18", "resnet34", "resnet50", "resnet101", "resnet152", "wide_resnet50_2", "mobilenet_v2"]})
