import torch
import transformers
from torch.ao import quantization


def step_of(model, inputs, optimizer=None):
    optimizer = optimizer or torch.optim.AdamW(model.parameters(), lr=1e-5, fused=True)

    def run():
        optimizer.zero_grad()
        model(**inputs).loss.backward()
        optimizer.step()

    return run


def bert_small():
    config = transformers.BertConfig(hidden_size=384, num_hidden_layers=6, num_attention_heads=12, intermediate_size=1536)
    inputs = {"input_ids": torch.randint(0, config.vocab_size, (16, 128)), "labels": torch.randint(0, 2, (16,))}
    return transformers.BertForSequenceClassification(config), inputs


def bert_step(mode="eager"):
    model, inputs = bert_small()
    return step_of(torch.compile(model) if mode == "compiled" else model, inputs)


def tagging_step():
    model, inputs = bert_small()
    return step_of(transformers.BertForTokenClassification(model.config), {**inputs, "labels": torch.randint(0, 2, (16, 128))})


def qat_step():
    """Each Linear's input and weight are quantized. We quantize attention's products too, which is more work."""
    model, inputs = bert_small()
    qconfig = quantization.get_default_qat_qconfig("qnnpack")
    masks = []
    for parent in list(model.modules()):
        for name, layer in parent.named_children():
            if isinstance(layer, torch.nn.Linear):
                layer.qconfig = qconfig
                setattr(parent, name, torch.nn.Sequential(qconfig.activation(), torch.ao.nn.qat.Linear.from_float(layer)))
                size = layer.weight.detach().abs()
                masks.append((layer.weight.data, size > size.quantile(0.9)))
    step = step_of(model, inputs)

    def run():
        step()
        for weight, mask in masks:
            weight.mul_(mask)

    return run


def resnet_step(mode="eager"):
    config = transformers.ResNetConfig(layer_type="basic", depths=[2, 2, 2, 2], hidden_sizes=[64, 128, 256, 512], num_labels=1000)
    layout = torch.contiguous_format if mode == "eager" else torch.channels_last
    model = transformers.ResNetForImageClassification(config).to(memory_format=layout)
    inputs = {"pixel_values": torch.randn(32, 3, 224, 224).to(memory_format=layout), "labels": torch.randint(0, 1000, (32,))}
    return step_of(torch.compile(model) if mode == "compiled" else model, inputs)
