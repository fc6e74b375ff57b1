"""Small models that use weights and tensors in every unusual way, as each kind of file that PyTorch writes.

    python architectures.py

Each folder has the files, and PyTorch's outputs for two sizes of input with its gradients' norms.
"""
import collections, copy, json, logging, pathlib, shutil, warnings

import onnx
import torch
from archives import repacked
from safetensors.torch import save_file
from torch import nn
from torch.nn import functional as F

warnings.simplefilter('ignore')
logging.disable(logging.CRITICAL)
FOLDER = pathlib.Path(__file__).parents[1] / 'fixtures' / 'architectures'


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.words = nn.Linear(16, 3), nn.Embedding(20, 16)
        self.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(16, 2, 16, batch_first=True), 1)

    def forward(self, ids, mask):
        return self.head(self.encoder(self.words(ids), src_key_padding_mask=mask == 0)[:, 0])


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.gru = nn.LSTM(6, 4, 2, batch_first=True, bidirectional=True), nn.GRU(8, 4, batch_first=True)
        self.cell, self.plain = nn.GRUCell(4, 4), nn.RNN(4, 4, nonlinearity='relu', batch_first=True)

    def forward(self, x):
        states, (_, memory) = self.lstm(x)
        return self.cell(self.plain(self.gru(states)[0])[0][:, -1], memory[-1])


class Conv1D(nn.Module):
    """GPT-2's: a Linear with its weight transposed."""

    def __init__(self):
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.randn(16, 16) / 4), nn.Parameter(torch.randn(16))

    def forward(self, x):
        return torch.addmm(self.bias, x.view(-1, 16), self.weight).view(x.shape)


class Direct(nn.Module):
    """A tied head, a frozen table, a weight that its parent uses, and a layer that never runs."""

    def __init__(self):
        super().__init__()
        self.words, self.places = nn.Embedding(20, 16), nn.Embedding(12, 16).requires_grad_(False)
        self.mix, self.borrowed, self.head, self.unused = Conv1D(), nn.Linear(16, 16), nn.Linear(16, 20, bias=False), nn.Linear(4, 4)
        self.head.weight = self.words.weight

    def forward(self, ids):
        x = self.mix(self.words(ids) + self.places(torch.arange(ids.size(1))))
        return self.head(F.linear(x.tanh(), self.borrowed.weight, self.borrowed.bias))


class Pixels(nn.Module):
    """Uneven pools, writes through views, a dict whose order counts, and a convolution for a head."""

    def __init__(self):
        super().__init__()
        self.head, self.up = nn.Conv2d(8, 3, 1), nn.ConvTranspose2d(4, 4, 2, 2)
        self.stem = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU())

    def forward(self, x):
        x = self.up(F.max_pool2d(self.stem(x), 2, 2, 1, ceil_mode=True))
        framed = torch.zeros_like(x)
        framed[:, :, 1:, :-2] = x[:, :, :-1, 2:]
        framed[:, 0].fill_(0.5)
        parts = collections.OrderedDict([('1', F.adaptive_avg_pool2d(x, 7)), ('0', F.avg_pool2d(framed, 3, 2, 1, ceil_mode=True))])
        return self.head(torch.cat(list(parts.values()), 1)).mean([2, 3])


class Bags(nn.Module):
    def __init__(self):
        super().__init__()
        self.sums, self.top = nn.EmbeddingBag(20, 8, mode='sum'), nn.Linear(3, 4)
        self.register_buffer('pairs', torch.tril_indices(3, 3, -1))

    def forward(self, ids):
        x = torch.stack([self.sums(ids[:, at:at + 3]) for at in range(3)], 1)
        return self.top(torch.bmm(x, x.transpose(1, 2))[:, self.pairs[0], self.pairs[1]] / 10)


class Operators(nn.Module):
    """Arguments that an export must not drop, and a selection by value."""

    def __init__(self):
        super().__init__()
        self.fc = nn.Linear(6, 6)

    def forward(self, x):
        y = self.fc(x)
        index = torch.tensor([0, 0, 2]).expand(x.size(0), x.size(1), 3)
        nothing = torch.arange(x.size(1)).unsqueeze(1).expand(x.size(1), x.size(1)) > 0
        found = x[x > 0.3]
        changed = x.clone()
        changed[changed < 0] = changed[changed < 0] * 2
        return (y, F.avg_pool2d(x[:, None], 2, divisor_override=3), x.round(decimals=1), x.scatter(2, index, 2.0, reduce='add'),
                x.scatter_reduce(2, index, x, 'sum', include_self=False), (x * 9).long() % 2.5, x.roll(-2, 2), F.softplus(x, 2.0, 1.0),
                F.scaled_dot_product_attention(x, x, x, nothing), torch.ones_like(found).cumsum(0)[-3:], changed)


def tokens(count):
    return (torch.randint(20, (count, 6)),)


MODELS = {
    'attention': (Attention, lambda n: (*tokens(n), (torch.arange(6) < torch.arange(n)[:, None] % 3 + 4).long())),
    'recurrent': (Recurrent, lambda n: (torch.randn(n, 5, 6),)),
    'direct': (Direct, tokens),
    'pixels': (Pixels, lambda n: (torch.randn(n, 3, 10, 10),)),
    'bags': (Bags, tokens),
    'operators': (Operators, lambda n: (torch.randn(n, 4, 6),)),
}


def without_notes(graph):
    for node in graph.node:
        kept = [note for note in node.metadata_props if note.key.endswith('name_scopes')]
        del node.metadata_props[:]
        node.metadata_props.extend(kept)
        for attribute in node.attribute:
            without_notes(attribute.g)


def write(name, model, inputs, folder):
    sample = inputs['a']
    exported = lambda: torch.export.export(copy.deepcopy(model), sample, dynamic_shapes=[{0: torch.export.Dim.AUTO}] * len(sample))
    traced = lambda: torch.jit.trace(copy.deepcopy(model), sample, check_trace=False)

    def to_onnx(path):
        proto = torch.onnx.export(exported(), sample, verbose=False).model_proto
        without_notes(proto.graph)
        onnx.save(proto, path)

    files = {
        'traced.pt': lambda path: repacked(lambda to: torch.jit.save(traced(), to), path),
        'scripted.pt': lambda path: repacked(lambda to: torch.jit.save(torch.jit.script(copy.deepcopy(model)), to), path),
        'exported.pt2': lambda path: repacked(lambda to: torch.export.save(exported(), to), path),
    }
    if name in ['direct', 'pixels']:
        files['decomposed.pt2'] = lambda path: repacked(lambda to: torch.export.save(exported().run_decompositions(), to), path)
    if name == 'attention':
        files['fused.pt'] = lambda path: repacked(lambda to: torch.jit.save(torch.no_grad()(traced)(), to), path)
    if name != 'operators':
        files['model.onnx'] = to_onnx
    for file, save in files.items():
        try:
            save(folder / file)
        except Exception as error:
            print(f'PyTorch cannot write {name}/{file}: {str(error).strip()[:200]}')


shutil.rmtree(FOLDER, ignore_errors=True)
for name, (kind, make_inputs) in MODELS.items():
    torch.manual_seed(0)
    folder = FOLDER / name
    folder.mkdir(parents=True)
    model = kind().eval()
    inputs = {'a': make_inputs(2), 'b': make_inputs(3), 'calibration': make_inputs(16)}
    outputs = {case: torch.utils._pytree.tree_leaves(model(*inputs[case])) for case in 'ab'}
    outputs['a'][0].square().mean().backward()
    norms = {key: parameter.grad.norm().item() for key, parameter in model.named_parameters() if parameter.grad is not None}
    model.zero_grad()
    tensors = {f'{side}.{case}.{at:02}': tensor.detach().contiguous().clone() for side, cases in [('in', inputs), ('out', outputs)]
               for case, listed in cases.items() for at, tensor in enumerate(listed)}
    save_file(tensors, folder / 'io.safetensors')
    (folder / 'gradients.json').write_text(json.dumps(norms))
    write(name, model, inputs, folder)
