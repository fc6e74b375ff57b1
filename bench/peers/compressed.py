"""What else a user could do with a model that `compress` was given: ONNX Runtime as it is, its int8, NNCF's
accuracy-aware int8, and Model2Vec's classifier. Each writes its answers for the unseen texts, and is then timed on some of them."""

import json
import warnings

import numpy
import transformers
from peers import serving
from peers.serving import BATCH, CHECKPOINT, FOLDER, THREADS, made, padded, tokenizer

JOB = json.loads((FOLDER / "job.json").read_text())
TASK = JOB["task"]
CLASSES = {
    "text-classification": transformers.AutoModelForSequenceClassification,
    "token-classification": transformers.AutoModelForTokenClassification,
    "feature-extraction": transformers.AutoModel,
}


def export(path):
    serving.export(path, CLASSES[TASK])


made("plain.onnx", export)


def results(outputs, mask):
    """For each text: its class or classes, its tokens' classes, or its unit vector."""
    if JOB.get("hasLabelSets"):
        return [numpy.flatnonzero(row > 0) for row in outputs]
    if TASK == "feature-extraction":
        sums = (outputs * mask[:, :, None].astype("float32")).sum(1)
        return list(sums / numpy.linalg.norm(sums, axis=1, keepdims=True))
    classes = outputs.argmax(-1)
    return list(classes) if TASK == "text-classification" else [row[: real.sum()] for row, real in zip(classes, mask)]


def answers(forward, texts, size=BATCH):
    encodings = tokenizer.encode_batch(texts)
    order = numpy.argsort([len(encoding) for encoding in encodings])
    found = [None] * len(texts)
    for start in range(0, len(texts), size):
        rows = order[start : start + size]
        feeds = padded([encodings[row] for row in rows])
        for row, result in zip(rows, results(forward(feeds), feeds["attention_mask"])):
            found[row] = result
    return found


def write_answers(label, found):
    (FOLDER / f"answers-{label}.json").write_text(json.dumps(found))


def timed(forward, work, label):
    if work == "single":
        return lambda: [answers(forward, [text]) for text in JOB["single"]]
    write_answers(label, [answer.tolist() for answer in answers(forward, JOB["unseen"] + JOB["foreign"])])
    return lambda: answers(forward, JOB["bulk"])


def onnxruntime(precision, work):
    session = serving.session_for(precision)
    return timed(lambda feeds: session.run(None, feeds)[0], work, f"onnxruntime-{precision}")


def likeness(own, wanted):
    if TASK == "feature-extraction":
        return own @ wanted
    return numpy.array_equal(own, wanted) if JOB.get("hasLabelSets") else numpy.mean(own == wanted)


def search(path):
    """It is held to the same budget, on how closely it follows the float model."""
    import nncf
    import openvino

    model = openvino.Core().read_model(FOLDER / "plain.onnx")
    samples = [padded([encoding]) for encoding in tokenizer.encode_batch(JOB["calibration"])]
    exact = openvino.Core().compile_model(model, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    examples = [(feeds, results(exact(feeds)[0], feeds["attention_mask"])[0]) for feeds in samples]

    def closeness(compiled, data):
        pairs = [(results(compiled(feeds)[0], feeds["attention_mask"])[0], wanted) for feeds, wanted in data]
        return float(numpy.mean([likeness(own, wanted) for own, wanted in pairs]))

    data = nncf.Dataset(examples, lambda example: example[0])
    settings = {"max_drop": 1 - JOB["keep"], "model_type": nncf.ModelType.TRANSFORMER, "subset_size": len(samples)}
    openvino.save_model(nncf.quantize_with_accuracy_control(model, data, data, closeness, **settings), path, False)


def nncf(_precision, work):
    import openvino

    settings = {"INFERENCE_NUM_THREADS": THREADS, "PERFORMANCE_HINT": "LATENCY"}
    request = openvino.Core().compile_model(made(f"nncf-{JOB['keep']}.xml", search), "CPU", settings).create_infer_request()
    return timed(lambda feeds: request.infer(feeds)[0], work, "nncf-int8")


def train_static(path):
    """A static table distilled from the same model, and then trained on the data's labels, as Model2Vec's manual says."""
    from model2vec.distill import distill_from_model
    from model2vec.train import StaticModelForClassification

    warnings.filterwarnings("ignore", "Jaccard is ill-defined")
    rows = [json.loads(line) for line in (FOLDER / "train.jsonl").read_text().splitlines()]
    encoder = transformers.AutoModel.from_pretrained(CHECKPOINT)
    static = distill_from_model(encoder, transformers.AutoTokenizer.from_pretrained(CHECKPOINT), device="cpu")
    # Its table comes in column order, which is saved as if it were rows; and MiniLM's tokenizer pads every text to 128 tokens.
    static.embedding = numpy.ascontiguousarray(static.embedding)
    static.tokenizer.no_padding()
    classifier = StaticModelForClassification.from_static_model(model=static)
    classifier.fit([row["text"] for row in rows], [row["label"] for row in rows], device="cpu")
    classifier.to_pipeline().save_pretrained(path)


def model2vec(_precision, work):
    from model2vec.inference import StaticModelPipeline

    pipeline = StaticModelPipeline.from_pretrained(made("model2vec", train_static))
    if work == "single":
        return lambda: [pipeline.predict([text]) for text in JOB["single"]]
    numbers = transformers.AutoConfig.from_pretrained(CHECKPOINT).label2id
    number_of = lambda label: numbers[label] if isinstance(label, str) and label in numbers else int(label)
    found = pipeline.predict(JOB["unseen"])
    write_answers("model2vec-static", [[number_of(one) for one in own] if JOB.get("hasLabelSets") else number_of(own) for own in found])
    return lambda: pipeline.predict(JOB["bulk"])
