"""DeepSparse and SparseML 1.8, on models that SparseML itself quantizes and exports."""

import os

import numpy
import torch
import transformers

from peers.training import bert_small, step_of

FOLDER = os.environ["BENCH_FOLDER"]
PRUNE = """
- !GMPruningModifier
  {params: ['%s'], init_sparsity: 0.9, final_sparsity: 0.9, start_epoch: 0, end_epoch: 1, update_frequency: 1}"""
QUANTIZE = """
- !QuantizationModifier
  {start_epoch: 0, ignore: [LayerNorm, Tanh, Dropout, GELUActivation, Embedding, MaxPool2d, AdaptiveAvgPool2d, Flatten, ReLU, Identity], strict: false}"""


def manager_of(modifiers):
    from sparseml.pytorch.optim import ScheduledModifierManager

    return ScheduledModifierManager.from_yaml(f"modifiers:{modifiers}")


def engine(model, sample, modifiers, batch):
    import deepsparse
    from sparseml.pytorch.utils import export_onnx

    if modifiers:
        manager_of(modifiers).apply(model)
        model.train()(*sample.values())
    path = f"{FOLDER}/neural-magic.onnx"
    export_onnx(model.eval(), tuple(sample.values()), path, convert_qat=bool(modifiers), input_names=list(sample))
    compiled = deepsparse.Engine(path, batch_size=batch, num_cores=torch.get_num_threads())
    inputs = [numpy.repeat(value.numpy(), batch, 0) for value in sample.values()]
    return lambda: compiled.run(inputs)


def bert_engine(batch, precision):
    model = transformers.BertForQuestionAnswering.from_pretrained(f"{FOLDER}/float", return_dict=False)
    sample = {"input_ids": torch.randint(0, 30000, (1, 128)), "attention_mask": torch.ones(1, 128, dtype=torch.int64)}
    return engine(model, sample, QUANTIZE if precision == "int8" else "", int(batch))


def resnet_engine():
    from sparseml.pytorch.models import resnet50

    modifiers = PRUNE % "re:sections.*conv.?.weight" + "\n- !QuantizationModifier
  {start_epoch: 0, submodules: [input, sections]}"
    return engine(resnet50(), {"input": torch.randn(1, 3, 224, 224)}, modifiers, 1)


def qat_step():
    model, inputs = bert_small()
    manager = manager_of(PRUNE % "re:.*layer.*(query|key|value|dense).weight" + QUANTIZE)
    return step_of(model, inputs, manager.modify(model, torch.optim.AdamW(model.parameters(), lr=1e-5), steps_per_epoch=1000))
