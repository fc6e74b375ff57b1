"""Each layer's initial weights, output, gradients and later state, from PyTorch."""

import torch
from fixture import write
from torch import nn, randn

PADDING = torch.tensor([[False, False, True], [False, False, False]])


class Attention(nn.MultiheadAttention):
    def forward(self, query, memory):
        causal = torch.ones(3, 3, dtype=torch.bool).triu(1)
        return super().forward(query, memory, memory, key_padding_mask=PADDING, attn_mask=causal)[0]


def image():
    return [3 * randn(2, 4, 5, 5)]


def rows():
    return [3 * randn(3, 4)]


def classes():
    return [randn(4, 3), torch.tensor([0, 2, -100, 1])]


def pair():
    return [randn(3, 4), torch.rand(3, 4)]


CASES = {
    "Linear": (lambda: nn.Linear(4, 3), rows),
    "Embedding": (lambda: nn.Embedding(5, 3, padding_idx=1), lambda: [torch.tensor([[0, 1], [4, 4]])]),
    "Conv1d": (lambda: nn.Conv1d(2, 3, 3, padding="same"), lambda: [randn(2, 2, 6)]),
    "Conv2d": (lambda: nn.Conv2d(4, 2, (3, 2), stride=2, padding=1, dilation=(1, 2), groups=2), image),
    "Conv3d": (lambda: nn.Conv3d(1, 2, 2, bias=False), lambda: [randn(1, 1, 3, 3, 3)]),
    "ConvTranspose2d": (lambda: nn.ConvTranspose2d(4, 1, 3, stride=2, padding=1, output_padding=1), image),
    "BatchNorm1d": (lambda: nn.BatchNorm1d(4, momentum=None), rows),
    "BatchNorm2d": (lambda: nn.BatchNorm2d(4), image),
    "BatchNorm2d eval": (lambda: nn.BatchNorm2d(4).eval(), image),
    "BatchNorm3d": (lambda: nn.BatchNorm3d(2, affine=False), lambda: [randn(2, 2, 2, 2, 2)]),
    "LayerNorm": (lambda: nn.LayerNorm(4), rows),
    "RMSNorm": (lambda: nn.RMSNorm(4), rows),
    "GroupNorm": (lambda: nn.GroupNorm(2, 4), image),
    "MaxPool2d": (lambda: nn.MaxPool2d(2, ceil_mode=True), image),
    "AvgPool2d": (lambda: nn.AvgPool2d(3, stride=2, padding=1), image),
    "AdaptiveAvgPool2d": (lambda: nn.AdaptiveAvgPool2d(2), image),
    "Upsample": (lambda: nn.Upsample(size=(3, 7), mode="bilinear"), image),
    "MultiheadAttention": (lambda: Attention(4, 2, batch_first=True), lambda: [randn(2, 3, 4), randn(2, 3, 4)]),
    "Sequential": (lambda: nn.Sequential(nn.Flatten(), nn.Linear(4, 2), nn.Identity(), nn.Tanh()), rows),
    "Softmax": (lambda: nn.Softmax(-1), rows),
    "LogSoftmax": (lambda: nn.LogSoftmax(-1), rows),
    "CrossEntropyLoss": (lambda: nn.CrossEntropyLoss(label_smoothing=0.1), classes),
    "NLLLoss": (lambda: nn.NLLLoss(reduction="sum"), classes),
    "KLDivLoss": (lambda: nn.KLDivLoss(reduction="batchmean"), pair),
    **{name: (getattr(nn, name), pair) for name in ["MSELoss", "L1Loss", "BCEWithLogitsLoss"]},
    **{
        name: (getattr(nn, name), rows)
        for name in ["ReLU", "ReLU6", "LeakyReLU", "GELU", "SiLU", "Sigmoid", "Tanh", "Hardswish", "Hardsigmoid"]
    },
}


def run(make_layer, make_inputs):
    torch.manual_seed(0)
    layer = make_layer()
    initial = {name: value.clone() for name, value in layer.state_dict().items()}
    inputs = make_inputs()
    inputs[0].requires_grad_(inputs[0].is_floating_point())
    output = layer(*inputs)
    gradient = torch.randn_like(output)
    output.backward(gradient)
    return {
        "initial": initial,
        "inputs": inputs,
        "output": output,
        "gradient": gradient,
        "inputGrad": inputs[0].grad,
        "grads": {name: value.grad for name, value in layer.named_parameters()},
        "state": layer.state_dict(),
    }


write("layers", {name: run(*case) for name, case in CASES.items()})
