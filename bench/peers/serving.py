"""ONNX Runtime and OpenVINO on real sentences: fused, in batches sorted by length, with their tokenizing counted."""

import json
import os
import time
from pathlib import Path

import numpy
import torch
import transformers

FOLDER = Path(os.environ["BENCH_FOLDER"])
CHECKPOINT = FOLDER / "checkpoint"
HAS_PAIRS = (FOLDER / "lists.json").exists()
NAMES = ["input_ids", "attention_mask"] + ["token_type_ids"] * HAS_PAIRS
BATCH = 32
THREADS = torch.get_num_threads()

tokenizer = transformers.AutoTokenizer.from_pretrained(CHECKPOINT).backend_tokenizer
tokenizer.no_padding()
tokenizer.enable_truncation(256)


def padded(encodings):
    ids, mask, types = numpy.zeros((3, len(encodings), max(map(len, encodings))), "int64")
    for row, encoding in enumerate(encodings):
        ids[row, : len(encoding)] = encoding.ids
        mask[row, : len(encoding)] = 1
        types[row, : len(encoding)] = encoding.type_ids
    return dict(zip(NAMES, (ids, mask, types)))


def made(name, make):
    path = FOLDER / name
    if not path.exists():
        make(str(path))
    return str(path)


class FirstOutput(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, input_ids, attention_mask, token_type_ids=None):
        types = {} if token_type_ids is None else {"token_type_ids": token_type_ids}
        return self.model(input_ids=input_ids, attention_mask=attention_mask, **types)[0]


def fastest_of(runs):
    def seconds_of(run):
        start = time.perf_counter()
        run()
        return time.perf_counter() - start

    return min(runs, key=lambda run: min(seconds_of(run), seconds_of(run)))


def export(path, kind=transformers.AutoModelForSequenceClassification):
    model = kind.from_pretrained(CHECKPOINT, attn_implementation="eager").eval()
    inputs = {name: torch.tensor(value) for name, value in padded(tokenizer.encode_batch(["a short one", "and a longer one too"])).items()}
    axes = {name: {0: "batch", 1: "sequence"} for name in NAMES}
    torch.onnx.export(FirstOutput(model).eval(), (), path, kwargs=inputs, input_names=NAMES, dynamic_axes=axes, opset_version=17, dynamo=False)


def fuse(path):
    from onnxruntime.transformers import optimizer

    config = transformers.AutoConfig.from_pretrained(CHECKPOINT)
    fused = optimizer.optimize_model(made("plain.onnx", export), "bert", num_heads=config.num_attention_heads, hidden_size=config.hidden_size)
    print("ONNX Runtime fused", {name: count for name, count in fused.get_fused_operator_statistics().items() if count})
    fused.save_model_to_file(path)


def quantize(path):
    from onnxruntime import quantization

    quantization.quantize_dynamic(made("fused.onnx", fuse), path, extra_options={"DefaultTensorType": 1})


def calibrate(path):
    import nncf
    import openvino

    samples = [padded([encoding]) for encoding in tokenizer.encode_batch(json.loads((FOLDER / "calibration.json").read_text()))]
    model = openvino.Core().read_model(made("plain.onnx", export))
    openvino.save_model(nncf.quantize(model, nncf.Dataset(samples), model_type=nncf.ModelType.TRANSFORMER, subset_size=len(samples)), path, False)


def timed(forward, work, label):
    texts = json.loads((FOLDER / f"{work}.json").read_text())

    def in_bulk():
        encodings = tokenizer.encode_batch(texts)
        order = numpy.argsort([len(encoding) for encoding in encodings])
        chosen = numpy.zeros(len(texts), int)
        size = BATCH if work == "bulk" else 4
        for start in range(0, len(texts), size):
            rows = order[start : start + size]
            chosen[rows] = forward(padded([encodings[row] for row in rows])).argmax(1)
        return chosen.tolist()

    def one_by_one():
        return [int(forward(padded([tokenizer.encode(text)])).argmax()) for text in texts]

    run = one_by_one if work == "single" else in_bulk
    (FOLDER / f"answers-{label}.json").write_text(json.dumps(run()))
    return run


def session_for(precision):
    import onnxruntime as ort

    options = ort.SessionOptions()
    options.intra_op_num_threads = THREADS
    return ort.InferenceSession(made("int8.onnx", quantize) if precision == "int8" else made("fused.onnx", fuse), options)


def onnxruntime(precision, work):
    session = session_for(precision)
    return timed(lambda feeds: session.run(None, feeds)[0], work, "onnxruntime")


def openvino(_precision, work):
    import openvino as ov

    settings = {"INFERENCE_NUM_THREADS": THREADS, "PERFORMANCE_HINT": "LATENCY"}
    request = ov.Core().compile_model(made("int8.xml", calibrate), "CPU", settings).create_infer_request()
    return timed(lambda feeds: request.infer(feeds)[0], work, "openvino")
