"""ONNX Runtime at its best: its own transformer fusions and its own quantizers, on the same weights."""

import os

import numpy
import onnxruntime
import torch
import transformers
from onnxruntime import quantization

from peers import compare

FOLDER = os.environ["BENCH_FOLDER"]


def tokens(batch):
    return {"input_ids": torch.randint(0, 30000, (int(batch), 128)), "attention_mask": torch.ones(int(batch), 128, dtype=torch.int64)}


def load_bert(attention="sdpa"):
    return transformers.BertForQuestionAnswering.from_pretrained(f"{FOLDER}/float", attn_implementation=attention).eval()


def runtime(precision, name="model.onnx"):
    """With a precision of "other", the file is another model than ours."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_ALL
    # Its threads spin within a run, but must leave the cores alone after it.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(f"{FOLDER}/{name}", options)
    feeds = {input.name: value for input, value in zip(session.get_inputs(), compare.inputs().values())}
    run = lambda: session.run(None, feeds)
    return run if precision == "other" else compare.checked(run, precision)


def bert_runtime(precision):
    from onnxruntime.transformers import optimizer

    path = f"{FOLDER}/fused.onnx"
    axes = {name: {0: "batch", 1: "sequence"} for name in tokens(1)}
    torch.onnx.export(load_bert("eager"), (), path, kwargs=tokens(2), input_names=list(axes), dynamic_axes=axes, opset_version=17, dynamo=False)
    fused = optimizer.optimize_model(path, "bert", num_heads=12, hidden_size=768)
    print("ONNX Runtime fused", {name: count for name, count in fused.get_fused_operator_statistics().items() if count})
    fused.save_model_to_file(path)
    if precision == "int8":
        quantization.quantize_dynamic(path, path, extra_options={"DefaultTensorType": 1})
    return runtime(precision, "fused.onnx")


def bert_compiled():
    model = torch.compile(load_bert(), options={"freezing": True})
    inputs = {name: torch.from_numpy(value) for name, value in compare.inputs().items()}
    return compare.checked(torch.no_grad()(lambda: model(**inputs)), "fp32")


class Images(quantization.CalibrationDataReader):
    def __init__(self):
        self.left = [compare.inputs()]

    def get_next(self):
        return self.left.pop() if self.left else None


def quantize_resnet(name):
    quantization.quant_pre_process(f"{FOLDER}/float.onnx", f"{FOLDER}/{name}", skip_symbolic_shape=True)
    quantization.quantize_static(f"{FOLDER}/{name}", f"{FOLDER}/{name}", Images(), quantization.QuantFormat.QOperator, activation_type=quantization.QuantType.QUInt8)


def resnet_runtime():
    quantize_resnet("static.onnx")
    return runtime("int8", "static.onnx")
