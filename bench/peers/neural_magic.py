"""DeepSparse and SparseML 1.8, on models that SparseML itself quantizes and exports."""

import collections
import os
import re

import deepsparse
import onnx
import safetensors.torch
import torch
import transformers
from sparseml.pytorch.models import resnet50
from sparseml.pytorch.optim import ScheduledModifierManager
from sparseml.pytorch.sparsification import GMPruningModifier
from sparseml.pytorch.sparsification.quantization.legacy_modifier_quantization import QuantizationModifier as LegacyQuantizationModifier
from sparseml.pytorch.sparsification.quantization.modifier_quantization import QuantizationModifier
from sparseml.pytorch.utils import export_onnx

from peers import compare
from peers.training import BERT_WITNESS, load_bert, step_of

FOLDER = os.environ["BENCH_FOLDER"]
# SparseML writes its logs where it runs.
os.chdir(FOLDER)
UNQUANTIZED = ["LayerNorm", "Tanh", "Dropout", "GELUActivation", "Embedding"]


def pruning(pattern):
    return GMPruningModifier(0.9, 0.9, start_epoch=0, end_epoch=1, update_frequency=1, params=[pattern])


def engine(model, modifiers):
    inputs = compare.inputs()
    sample = {name: torch.from_numpy(value[:1]) for name, value in inputs.items()}
    if modifiers:
        ScheduledModifierManager(modifiers).apply(model)
        # Calibrates, with dropout off and the batch norms' statistics as they are.
        model.eval().apply(torch.ao.quantization.enable_observer)
        model(*sample.values())
    path = f"{FOLDER}/neural-magic.onnx"
    export_onnx(model.eval(), tuple(sample.values()), path, convert_qat=bool(modifiers), input_names=list(sample))
    print("DeepSparse runs", collections.Counter(node.op_type for node in onnx.load(path).graph.node if "Conv" in node.op_type or "MatMul" in node.op_type))
    compiled = deepsparse.Engine(path, batch_size=len(next(iter(inputs.values()))), num_cores=torch.get_num_threads())
    return compare.checked(lambda: compiled.run(list(inputs.values())), "int8" if modifiers else "fp32")


def bert_engine(precision):
    model = transformers.BertForQuestionAnswering.from_pretrained(f"{FOLDER}/float", return_dict=False)
    return engine(model, [QuantizationModifier(start_epoch=0, ignore=UNQUANTIZED, strict=False)] if precision == "int8" else [])


def sparseml_name(name):
    name = re.sub(r"^layer(\d)", lambda match: f"sections.{int(match[1]) - 1}", name)
    for ours, theirs in [("^conv1", "input.conv"), ("^bn1", "input.bn"), ("^fc", "classifier.fc"), ("downsample.0", "identity.conv"), ("downsample.1", "identity.bn")]:
        name = re.sub(ours, theirs, name)
    return name


def resnet_engine():
    model = resnet50()
    weights = safetensors.torch.load_file(f"{FOLDER}/float/model.safetensors")
    model.load_state_dict({sparseml_name(name): value for name, value in weights.items()})
    return engine(model, [LegacyQuantizationModifier(start_epoch=0, submodules=["input", "sections"])])


def qat_step():
    model = load_bert()
    manager = ScheduledModifierManager([pruning("re:.*layer.*(query|key|value|dense).weight"), QuantizationModifier(start_epoch=0, ignore=UNQUANTIZED, strict=False)])
    # Its PyTorch has no fused AdamW for CPUs.
    optimizer = manager.modify(model, torch.optim.AdamW(model.parameters(), lr=1e-5, foreach=True), steps_per_epoch=1000)
    return step_of(model, BERT_WITNESS, "eager", compare.tensors(), "int8", optimizer)
