"""An embedder in ONNX Runtime and in OpenVINO's int8, each with the batch size and the streams that suit it best here."""

import json
import os

import numpy
import transformers
from peers import serving
from peers.serving import FOLDER, THREADS, fastest_of, made, padded, tokenizer

BATCH_SIZES = [1, 4, 16]

made("plain.onnx", lambda path: serving.export(path, transformers.AutoModel))


def unit_means(states, mask):
    sums = numpy.matmul(mask[:, None, :].astype("float32"), states)[:, 0]
    return sums / numpy.linalg.norm(sums, axis=1, keepdims=True)


def embed(forward_all, texts, size):
    encodings = tokenizer.encode_batch(texts)
    order = numpy.argsort([len(encoding) for encoding in encodings])
    batches = [padded([encodings[row] for row in order[start : start + size]]) for start in range(0, len(texts), size)]
    return numpy.concatenate(forward_all(batches))[numpy.argsort(order)]


def fastest(ways, work, label):
    texts = json.loads((FOLDER / f"{work}.json").read_text())
    if work == "single":
        runs = [lambda: numpy.concatenate([embed(ways[0], [text], 1) for text in texts])]
    else:
        runs = [lambda way=way, size=size: embed(way, texts, size) for way in ways for size in BATCH_SIZES]
    best = fastest_of(runs)
    (FOLDER / f"vectors-{label}.json").write_text(json.dumps(best().tolist()))
    return best


def onnxruntime(work):
    session = serving.session_for("fp32")
    in_turn = lambda batches: [unit_means(session.run(None, feeds)[0], feeds["attention_mask"]) for feeds in batches]
    return fastest([in_turn], work, "onnxruntime")


def openvino(work):
    import openvino as ov

    def with_streams(count):
        settings = {"INFERENCE_NUM_THREADS": THREADS, "NUM_STREAMS": count}
        if os.environ.get("ONEDNN_MAX_CPU_ISA") == "AVX2":
            # It would otherwise still ask for bfloat16, which AVX2 lacks.
            settings["INFERENCE_PRECISION_HINT"] = "f32"
        queue = ov.AsyncInferQueue(ov.Core().compile_model(made("int8.xml", serving.calibrate), "CPU", settings), count)

        def forward_all(batches):
            vectors = [None] * len(batches)

            def keep(request, at):
                vectors[at] = unit_means(request.get_output_tensor(0).data, batches[at]["attention_mask"])

            queue.set_callback(keep)
            for at, feeds in enumerate(batches):
                queue.start_async(feeds, at)
            queue.wait_all()
            return vectors

        return forward_all

    return fastest([with_streams(count) for count in {1, THREADS}], work, "openvino")
