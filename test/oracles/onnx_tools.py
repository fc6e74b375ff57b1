"""Small models as ONNX Runtime's optimizer and quantizers write them, with its own outputs.

    python onnx_tools.py
"""
import json, pathlib, shutil, warnings

import numpy as np
import onnx
import onnxruntime as ort
import torch
from onnxruntime import quantization as q
from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer
from onnxruntime.transformers import optimizer
from torch import nn
from torch.nn import functional as F

warnings.simplefilter('ignore')
torch.manual_seed(0)
FOLDER = pathlib.Path(__file__).parents[1] / 'fixtures' / 'onnx'
shutil.rmtree(FOLDER, ignore_errors=True)
FOLDER.mkdir()
expected = {}


class Images(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.side, self.head = nn.Conv2d(3, 8, 3, padding=1), nn.Conv2d(8, 8, 1), nn.Linear(16, 5)

    def forward(self, x):
        x = F.max_pool2d(self.stem(x).relu(), 2)
        y = F.leaky_relu(self.side(x), 0.1)
        x = torch.cat([x + y, x * y.sigmoid()], 1)
        return self.head(F.adaptive_avg_pool2d(F.avg_pool2d(x, 2), 1).flatten(1)).softmax(1)


class Block(nn.Module):
    """BERT's, spelt as ONNX Runtime's patterns expect it."""

    def __init__(self):
        super().__init__()
        self.query, self.key, self.value, self.mix = (nn.Linear(16, 16) for _ in range(4))
        self.up, self.down, self.first, self.second = nn.Linear(16, 32), nn.Linear(32, 16), nn.LayerNorm(16), nn.LayerNorm(16)

    def forward(self, x, penalty):
        heads = lambda y: y.view(y.size(0), y.size(1), 2, 8).permute(0, 2, 1, 3)
        scores = heads(self.query(x)) @ heads(self.key(x)).transpose(-1, -2) / 8 ** 0.5 + penalty
        mixed = (scores.softmax(-1) @ heads(self.value(x))).permute(0, 2, 1, 3).contiguous()
        x = self.first(self.mix(mixed.view(x.size(0), x.size(1), 16)) + x)
        return self.second(self.down(F.gelu(self.up(x))) + x)


class Text(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.types, self.places = nn.Embedding(20, 16), nn.Embedding(2, 16), nn.Embedding(12, 16)
        self.norm, self.block = nn.LayerNorm(16), Block()
        self.register_buffer('positions', torch.arange(12).expand(1, -1))

    def forward(self, input_ids, attention_mask, token_type_ids):
        x = self.words(input_ids) + self.types(token_type_ids) + self.places(self.positions[:, :input_ids.size(1)])
        return self.block(self.norm(x), (1.0 - attention_mask[:, None, None, :].float()) * -10000.0)


def path(name):
    return str(FOLDER / f'{name}.onnx')


def record(name, feeds):
    options = ort.SessionOptions()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = ort.InferenceSession(path(name), options)
    feeds = {each.name: feeds[each.name].astype(np.int32) if 'int32' in each.type else feeds[each.name] for each in session.get_inputs()}
    described = lambda x: dict(dtype=x.dtype.name, shape=x.shape, data=[round(v, 6) for v in x.flatten().tolist()])
    operators = sorted({node.op_type for node in onnx.load(path(name)).graph.node if node.domain or 'Q' in node.op_type or 'Integer' in node.op_type})
    expected[name] = dict(inputs={key: described(x) for key, x in feeds.items()}, output=described(session.run(None, feeds)[0]), operators=operators)
    print(name, *operators)


def export(name, model, feeds, opset):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
    axes = {key: {0: 'batch', **({1: 'tokens'} if x.ndim == 2 else {})} for key, x in feeds.items()}
    torch.onnx.export(model.eval(), tuple(map(torch.from_numpy, feeds.values())), path(name), dynamo=False, opset_version=opset,
                      input_names=list(feeds), dynamic_axes=axes)
    record(name, feeds)


def optimize(source, name, feeds):
    options = ort.SessionOptions()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = path(name)
    ort.InferenceSession(path(source), options)
    record(name, feeds)


class Once(q.CalibrationDataReader):
    def __init__(self, feeds):
        self.left = [feeds]

    def get_next(self):
        return self.left.pop() if self.left else None


images = {'pixels': torch.randn(2, 3, 8, 8).numpy().round(2)}
export('images', Images(), images, 13)
optimize('images', 'images-optimized', images)
for form in q.QuantFormat:
    name = f'images-{form.name.lower()}'
    q.quantize_static(path('images'), path(name), Once(images), form, per_channel=True, reduce_range=True, activation_type=q.QuantType.QUInt8)
    record(name, images)
q.quantize_dynamic(path('images'), path('images-dynamic'), weight_type=q.QuantType.QUInt8, reduce_range=True)
record('images-dynamic', images)

mask = np.array([[1] * 6, [1] * 4 + [0] * 2])
text = {'input_ids': torch.randint(20, (2, 6)).numpy(), 'attention_mask': mask, 'token_type_ids': 1 - mask[:, ::-1]}
export('text', Text(), text, 11)
optimize('text', 'text-optimized', text)
optimizer.optimize_model(path('text'), 'bert', num_heads=2, hidden_size=16, opt_level=0).save_model_to_file(path('text-fused'))
record('text-fused', text)
for source in ['text', 'text-fused']:
    q.quantize_dynamic(path(source), path(f'{source}-dynamic'), per_channel=True, reduce_range=True,
                       extra_options={'DefaultTensorType': onnx.TensorProto.FLOAT})
    record(f'{source}-dynamic', text)
optimize('text-dynamic', 'text-dynamic-optimized', text)
blocks = MatMulNBitsQuantizer(onnx.load(path('text')), block_size=16, is_symmetric=False)
blocks.process()
blocks.model.save_model_to_file(path('text-4-bit'))
record('text-4-bit', text)
(FOLDER / 'expected.json').write_text(json.dumps(expected, separators=(',', ':')))
