"""Writes Whisper-tiny's encoder as ONNX, in float and in ONNX Runtime's int8, with the features of synthetic sounds.
With a number after the folder, so many more sounds go into sounds.npy."""
import pathlib, sys

import numpy as np
import onnx
import torch
import transformers
from onnxruntime.quantization import quantize_dynamic
from safetensors.torch import save_file

NAME = 'openai/whisper-tiny'
RATE = 16000
folder = pathlib.Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)


def vowels(seed):
    """Thirty seconds of harmonics whose pitch and loudness wander, over a little noise."""
    random = np.random.default_rng(seed)
    wandering = lambda low, high: np.interp(np.arange(30 * RATE), np.arange(0, 30 * RATE, RATE // 6), random.uniform(low, high, 181))
    phase = 2 * np.pi * np.cumsum(wandering(90, 220)) / RATE
    return sum(wandering(-0.5, 1).clip(0) * np.sin(k * phase) / k for k in range(1, 20)) / 10 + random.normal(0, 1e-3, 30 * RATE)


extractor = transformers.AutoFeatureExtractor.from_pretrained(NAME)
features_of = lambda seeds: torch.cat([extractor(vowels(seed), sampling_rate=RATE, return_tensors='pt').input_features for seed in seeds])
features = features_of(range(5))
if len(sys.argv) > 2:
    np.save(folder / 'sounds.npy', features_of(range(5, 5 + int(sys.argv[2]))).numpy())
save_file({'calibration': features[1:].clone(), 'unseen': features[:1].clone()}, folder / 'features.safetensors')
encoder = transformers.WhisperModel.from_pretrained(NAME).encoder.eval()
proto = torch.onnx.export(encoder, (features[:1],), verbose=False).model_proto
onnx.save(proto, folder / 'fp32.onnx')
del proto.graph.value_info[:]
quantize_dynamic(proto, folder / 'int8.onnx', op_types_to_quantize=['MatMul'], per_channel=True)
