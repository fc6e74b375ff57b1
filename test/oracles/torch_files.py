"""Small files as PyTorch saves them, and what PyTorch computes from them."""

import argparse
import io
import os
import zipfile
from typing import Dict, List, Optional, Tuple

import torch
from fixture import FIXTURES, write
from torch import Tensor, nn
from torch.ao import quantization as ao

FOLDER = FIXTURES / "torch"
FOLDER.mkdir(exist_ok=True)


def save_script(module, name):
    """Without the debugging records, which hold this script's path."""
    with zipfile.ZipFile(io.BytesIO(module.save_to_buffer())) as whole, zipfile.ZipFile(FOLDER / name, "w") as kept:
        for entry in whole.infolist():
            if not entry.filename.endswith(".debug_pkl"):
                kept.writestr(entry.filename, whole.read(entry))


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.bn, self.relu = nn.Conv2d(8, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), nn.ReLU(inplace=True)

    def forward(self, x):
        out = self.bn(self.conv(x))
        out += x
        return self.relu(out)


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(3, 8, 3, stride=2), nn.BatchNorm2d(8), nn.ReLU())
        self.blocks = nn.ModuleList([Residual(), Residual()])
        self.drop, self.head = nn.Dropout(0.1), nn.Linear(8, 5)

    def forward(self, x):
        x = self.stem(x)
        for block in self.blocks:
            x = block(x)
        return self.head(self.drop(x.view(x.size(0), x.size(1), -1).mean(2)))


class Structured(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.out = nn.Embedding(6, 4), nn.Linear(4, 6)
        self.out.weight = self.embed.weight

    def forward(self, named: Dict[str, Tensor], rest: List[Tensor], pair: Tuple[Tensor, int], scale: Optional[float] = None):
        total = self.embed(named["ids"])
        parts: List[Tensor] = []
        for index, part in enumerate(rest[::-1]):
            if index % 2 == 0 and "ids" in named:
                parts.append(part * pair[1])
        if scale is not None:
            total = total * scale
        return {"logits": self.out(total), "floats": named["ids"] * 2.0}, parts, (pair[0][1:], len(rest))


torch.manual_seed(0)
net, x = Net(), torch.randn(3, 3, 9, 9)
net(torch.randn(8, 3, 9, 9))
net.eval()
save_script(torch.jit.trace(net, x[:1]), "traced.pt")
save_script(torch.jit.script(net), "scripted.pt")
save_script(torch.jit.freeze(torch.jit.script(net)), "frozen.pt")
net(x).square().sum().backward()
structured = Structured()
save_script(torch.jit.script(structured), "structured.pt")

state = net.state_dict()
torch.save(state, FOLDER / "state.pth")
torch.save({"model": state, "args": argparse.Namespace(lr=0.1)}, FOLDER / "legacy.pth", _use_new_zipfile_serialization=False)
wrapped = {f"module.{name}": value for name, value in state.items()}
torch.save({"state_dict": wrapped, "epoch": 2**40, "optimizer": {"state": {0: x}}}, FOLDER / "nested.pth", pickle_protocol=4)
base = torch.arange(12.0)
views = {"rows": base[2:8].view(2, 3).t(), "repeated": base[5].expand(2), "parameter": nn.Parameter(base[:2]), "empty": base[:0]}
torch.save(views | {str(dtype): base[:3].to(dtype) for dtype in [torch.half, torch.bfloat16, torch.bool]}, FOLDER / "views.pth")


class Greeting:
    def __reduce__(self):
        return os.getcwd, ()


torch.save({"weight": base, "extra": Greeting()}, FOLDER / "code.pth")

# SparseML's layout: each quantized layer, fused with its batch norm, inside a QuantWrapper.
qat = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.Linear(196, 5))
qat = ao.fuse_modules_qat(qat, [["0", "1", "2"]])
for index in [0, 4]:
    qat[index] = ao.QuantWrapper(qat[index])
qat.qconfig = ao.QConfig(
    activation=ao.FakeQuantize.with_args(quant_min=0, quant_max=255),
    weight=ao.FakeQuantize.with_args(quant_min=-8, quant_max=7, dtype=torch.qint8, qscheme=torch.per_tensor_symmetric),
)
ao.prepare_qat(qat, inplace=True)(torch.randn(8, 3, 9, 9))
qat.eval().apply(ao.disable_observer)
torch.save({"state_dict": qat.state_dict(), "recipe": "modifiers:\n  - !QuantizationModifier\n    weight_bits: 4\n"}, FOLDER / "qat.pth")

write(
    "torch-files",
    {
        "x": x,
        "logits": net(x),
        "stemGrad": net.stem[0].weight.grad,
        "modules": [[name, type(module).__name__] for name, module in net.named_modules()],
        "stateKeys": list(state),
        "structuredLogits": structured({"ids": torch.tensor([1, 5])}, [], (base, 1), 0.5)[0]["logits"],
        "qatLogits": qat(x),
    },
)
