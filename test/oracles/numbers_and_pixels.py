"""Writes test/fixtures/numbers: small trained models as users have them, their data, and scikit-learn's scores."""

import gzip
import json

import numpy
import torch
from fixture import FIXTURES
from PIL import Image
from sklearn.metrics import r2_score
from sklearn.neighbors import NearestNeighbors
from torch import nn

FOLDER = FIXTURES / "numbers"
FOLDER.mkdir(exist_ok=True)
torch.manual_seed(0)
expected = {}


def trained(model, inputs, loss_of, steps):
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of(model(*inputs)).backward()
        optimizer.step()
    return model.eval().requires_grad_(False)


def export(model, sample, name):
    axes = {"input": {0: "batch"}}
    torch.onnx.export(model, sample, FOLDER / name, input_names=["input"], dynamic_axes=axes, dynamo=False)


rows = torch.randn(3000, 6).round(decimals=2)
prices = (rows[:, :1] * rows[:, 1:2] + rows[:, 2:3].abs() + 0.2 * torch.randn(3000, 1)).round(decimals=2)
layers = nn.Sequential(nn.Linear(6, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
regressor = trained(layers, [rows[400:]], lambda found: (found - prices[400:]).square().mean(), 300)
export(regressor, rows[:2], "regressor.onnx")
table = numpy.column_stack([numpy.arange(400), rows[:400], prices[:400]])
numpy.savetxt(FOLDER / "houses.csv", table, "%.6g", ",", header="id,a,b,c,d,e,f,price", comments="")
expected["r2"] = r2_score(prices[:400], regressor(rows[:400]))
expected["prices"] = regressor(rows[:3]).flatten().tolist()


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.head = nn.Linear(4, 48), nn.Linear(2, 48), nn.Linear(96, 3)

    def forward(self, user, item):
        return self.head(torch.cat([self.first(user).relu(), self.second(item).relu()], 1))


user, item = rows[:, :4].contiguous(), rows[:, 4:].contiguous()
classes = (user[:, 0] > 0).long() + (item[:, 1] > 0).long()
pair = trained(TwoInputs(), [user[400:], item[400:]], lambda found: nn.functional.cross_entropy(found, classes[400:]), 200)
torch.jit.trace(pair, (user[:2], item[:2])).save(FOLDER / "pair.pt")
numpy.savez_compressed(FOLDER / "pair.npz", y=classes[:400], item=item[:400].double(), user=user[:400])
logits = pair(user[:400], item[:400])
expected["accuracy"] = (logits.argmax(1) == classes[:400]).double().mean().item()
nearest = NearestNeighbors(n_neighbors=1, metric="cosine").fit(logits).kneighbors(return_distance=False)[:, 0]
expected["neighbours"] = (classes[nearest] == classes[:400]).double().mean().item()


def read_idx(name, header):
    return torch.tensor(numpy.frombuffer(gzip.open(FIXTURES / "../../data/fashion-mnist" / name).read()[header:], "uint8"))


def images_of(part):
    pixels = read_idx(f"{part}-images-idx3-ubyte.gz", 16).view(-1, 1, 28, 28)
    return pixels / 127.5 - 1, read_idx(f"{part}-labels-idx1-ubyte.gz", 8).long()


images, labels = images_of("train")
layers = nn.Sequential(nn.Conv2d(1, 8, 5, 2), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU(), nn.Flatten(), nn.Linear(400, 10))
grey = trained(layers, [images[:1500]], lambda found: nn.functional.cross_entropy(found, labels[:1500]), 80)
export(grey, images[:2], "grey.onnx")
images, labels = images_of("t10k")
expected["grey"] = (grey(images[:300]).argmax(1) == labels[:300]).double().mean().item()

values = numpy.arange(12).reshape(2, 6)
numpy.save(FOLDER / "fortran.npy", numpy.asfortranarray(values.astype(">f8")))
numpy.savez(FOLDER / "kinds.npz", half=values.astype("f2"), wide=(values * 5000).astype("u2"), names=["é", "🙂 b"])

cmyk = Image.fromarray(numpy.full((16, 16, 4), [200, 40, 90, 30], "uint8"), "CMYK")
cmyk.save(FOLDER / "cmyk.jpg", quality=100)
expected["cmyk"] = Image.open(FOLDER / "cmyk.jpg").convert("RGB").getpixel((8, 8))
(FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
