"""Training steps on our weights and inputs, with fused AdamW."""

import re

import safetensors.torch
import torch
import transformers
from torch.ao import quantization

from peers import compare

CHECKPOINT = compare.FOLDER / "float"
BERT_WITNESS = "bert.embeddings.LayerNorm.weight"
# The two sides drop other values, so a step gains only about as much.
GAIN_TOLERANCE = 0.5


def step_of(model, witness, mode, inputs, precision="fp32", optimizer=None):
    """Checks an early parameter's gradient with dropout off, and then what the timed step takes off the loss."""
    optimizer = optimizer or torch.optim.AdamW(model.parameters(), lr=1e-5, fused=True)
    forward = torch.compile(model) if mode == "compiled" else model

    def run():
        optimizer.zero_grad()
        forward(**inputs).loss.backward()
        optimizer.step()

    before = model.eval()(**inputs).loss
    before.backward()
    compare.expect("gradient", model.get_parameter(witness).grad, {"fp32": 1e-2, "int8": 0.3}[precision])
    model.train()
    before = loss_of(model, inputs)
    run()
    compare.expect("gain", before - loss_of(model, inputs), GAIN_TOLERANCE)
    return run


@torch.no_grad()
def loss_of(model, inputs):
    """With no dropout, but with the batch's own statistics in batch norms."""
    model.train(isinstance(model, transformers.ResNetPreTrainedModel))
    loss = model(**inputs).loss
    model.train()
    return loss


def load_bert():
    config = transformers.AutoConfig.from_pretrained(CHECKPOINT)
    return getattr(transformers, config.architectures[0]).from_pretrained(CHECKPOINT)


def bert_step(mode):
    return step_of(load_bert(), BERT_WITNESS, mode, compare.tensors())


def qat_step(mode):
    """Each Linear's input and weight are quantized. We quantize attention's products too, which is more work."""
    model = load_bert()
    qconfig = quantization.get_default_qat_qconfig("qnnpack")
    masks = []
    for parent in list(model.modules()):
        for name, layer in parent.named_children():
            if isinstance(layer, torch.nn.Linear):
                layer.qconfig = qconfig
                setattr(parent, name, torch.nn.Sequential(qconfig.activation(), torch.ao.nn.qat.Linear.from_float(layer)))
                masks.append((layer.weight.data, (layer.weight != 0).float()))
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-5, fused=True)
    optimizer.register_step_post_hook(lambda *_: torch._foreach_mul_(*map(list, zip(*masks))))
    return step_of(model, BERT_WITNESS, mode, compare.tensors(), "int8", optimizer)


def transformers_name(name):
    parts = {"conv": "convolution", "bn": "normalization"}
    name = re.sub(r"^(conv|bn)1", lambda match: f"resnet.embedder.embedder.{parts[match[1]]}", name)
    name = re.sub(r"^layer(\d)", lambda match: f"resnet.encoder.stages.{int(match[1]) - 1}.layers", name)
    name = re.sub(r"\.(conv|bn)(\d)", lambda match: f".layer.{int(match[2]) - 1}.{parts[match[1]]}", name)
    return name.replace("downsample.0", "shortcut.convolution").replace("downsample.1", "shortcut.normalization").replace("fc.", "classifier.1.")


def resnet_step(mode):
    config = transformers.ResNetConfig(layer_type="basic", depths=[2, 2, 2, 2], hidden_sizes=[64, 128, 256, 512], num_labels=1000)
    model = transformers.ResNetForImageClassification(config)
    weights = safetensors.torch.load_file(CHECKPOINT / "model.safetensors")
    model.load_state_dict({transformers_name(name): value for name, value in weights.items()})
    images, labels = compare.tensors().values()
    inputs = {"pixel_values": images.to(memory_format=torch.channels_last), "labels": labels}
    return step_of(model.to(memory_format=torch.channels_last), transformers_name("bn1.weight"), mode, inputs)
