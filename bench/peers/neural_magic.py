"""DeepSparse and SparseML 1.8, on models that SparseML itself quantizes and exports."""

import collections
import os

import deepsparse
import numpy
import onnx
import torch
import transformers
from sparseml.pytorch.models import resnet50
from sparseml.pytorch.optim import ScheduledModifierManager
from sparseml.pytorch.sparsification import GMPruningModifier
from sparseml.pytorch.sparsification.quantization.legacy_modifier_quantization import QuantizationModifier as LegacyQuantizationModifier
from sparseml.pytorch.sparsification.quantization.modifier_quantization import QuantizationModifier
from sparseml.pytorch.utils import export_onnx

from peers.training import bert_small, step_of

FOLDER = os.environ["BENCH_FOLDER"]
# SparseML writes its logs where it runs.
os.chdir(FOLDER)
UNQUANTIZED = ["LayerNorm", "Tanh", "Dropout", "GELUActivation", "Embedding"]


def pruning(pattern):
    return GMPruningModifier(0.9, 0.9, start_epoch=0, end_epoch=1, update_frequency=1, params=[pattern])


def engine(model, sample, modifiers, batch):
    if modifiers:
        ScheduledModifierManager(modifiers).apply(model)
        model.train()(*sample.values())
    path = f"{FOLDER}/neural-magic.onnx"
    export_onnx(model.eval(), tuple(sample.values()), path, convert_qat=bool(modifiers), input_names=list(sample))
    print("DeepSparse runs", collections.Counter(node.op_type for node in onnx.load(path).graph.node if "Conv" in node.op_type or "MatMul" in node.op_type))
    compiled = deepsparse.Engine(path, batch_size=batch, num_cores=torch.get_num_threads())
    inputs = [numpy.repeat(value.numpy(), batch, 0) for value in sample.values()]
    return lambda: compiled.run(inputs)


def bert_engine(batch, precision):
    model = transformers.BertForQuestionAnswering.from_pretrained(f"{FOLDER}/float", return_dict=False)
    sample = {"input_ids": torch.randint(0, 30000, (1, 128)), "attention_mask": torch.ones(1, 128, dtype=torch.int64)}
    return engine(model, sample, [QuantizationModifier(start_epoch=0, ignore=UNQUANTIZED, strict=False)] if precision == "int8" else [], int(batch))


def resnet_engine():
    modifiers = [pruning("re:sections.*conv.?.weight"), LegacyQuantizationModifier(start_epoch=0, submodules=["input", "sections"])]
    model = resnet50()
    # Its blocks start with a scale of 0, which quantization divides by.
    for layer in model.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            torch.nn.init.ones_(layer.weight)
    return engine(model, {"input": torch.randn(1, 3, 224, 224)}, modifiers, 1)


def qat_step():
    model, inputs = bert_small()
    manager = ScheduledModifierManager([pruning("re:.*layer.*(query|key|value|dense).weight"), QuantizationModifier(start_epoch=0, ignore=UNQUANTIZED, strict=False)])
    return step_of(model, inputs, manager.modify(model, torch.optim.AdamW(model.parameters(), lr=1e-5), steps_per_epoch=1000))
