"""Scales from compressed-tensors and llm-compressor, and fake quantization from torch.ao.

Inputs are `torch.randn` after `manual_seed(0)` in float64, which every CPU draws alike.
"""

import itertools

import torch
import torch.ao.nn.intrinsic.qat as fused
from compressed_tensors.quantization import QuantizationArgs
from compressed_tensors.quantization.lifecycle.forward import fake_quantize
from fixture import write
from llmcompressor.observers import Observer
from torch.ao import quantization as ao


def noise(*shape):
    torch.manual_seed(0)
    return torch.randn(*shape, dtype=torch.float64).float()


def observed(name, options, shape, with_output):
    args, weight = QuantizationArgs(**options), noise(*shape)
    found = Observer.load_from_registry(name, base_name="weight", args=args)(weight).get_qparams()
    output = fake_quantize(weight, found["scale"], found["zero_point"], args, global_scale=found["global_scale"])
    return {
        "options": {key: str(value).removeprefix("torch.") if key == "scale_dtype" else value for key, value in options.items()},
        "shape": shape,
        "scale": found["scale"].float(),
        "zeroPoint": found["zero_point"].to(torch.int8),
        "output": output if with_output else None,
    }


STRATEGIES = [{"strategy": "tensor"}, {"strategy": "channel"}, {"strategy": "group", "group_size": 32}]
INTEGERS = [
    {"num_bits": bits, "symmetric": symmetric, **strategy}
    for bits, symmetric, strategy in itertools.product([4, 8], [True, False], STRATEGIES)
]
OTHERS = [
    {"num_bits": 2, "symmetric": False},
    {"type": "float", "strategy": "channel"},
    {"type": "float", "strategy": "block", "block_structure": [3, 32]},
    {"type": "float", "num_bits": 4, "strategy": "tensor_group", "group_size": 16, "scale_dtype": torch.float8_e4m3fn},
    {"type": "float", "num_bits": 4, "strategy": "group", "group_size": 32, "scale_dtype": torch.uint8},
]

write("qparams", {str(i): observed("static_minmax", o, [4, 64], o in OTHERS) for i, o in enumerate(INTEGERS + OTHERS)})
write("mse", {str(i): observed("mse", o, [64, 512], False) for i, o in enumerate(INTEGERS + OTHERS[1:2])})


def trained(quantizer, batches):
    for x in batches:
        y = quantizer(x.requires_grad_())
    y.backward(torch.ones_like(y))
    return {"output": y, "grad": x.grad, "scale": quantizer.scale, "zeroPoint": quantizer.zero_point}


ACTIVATION = ao.FakeQuantize.with_args(quant_min=0, quant_max=255)
WEIGHT = ao.FakeQuantize.with_args(
    observer=ao.MovingAveragePerChannelMinMaxObserver,
    quant_min=-128,
    quant_max=127,
    dtype=torch.qint8,
    qscheme=torch.per_channel_symmetric,
    averaging_constant=1,
)


def conv_bn(frozen):
    torch.manual_seed(0)
    qconfig = ao.QConfig(activation=ACTIVATION, weight=WEIGHT.with_args(qscheme=torch.per_channel_affine))
    block = fused.ConvBnReLU2d(2, 3, 3, bias=True, freeze_bn=frozen, qconfig=qconfig)
    block.bn.running_var.uniform_(0.5, 2)
    block.bn.running_mean.normal_()
    initial = {f"0.{name}": value.clone() for name, value in block.named_parameters(recurse=False)}
    initial |= {f"1.{name}": value.clone() for name, value in block.bn.state_dict().items()}
    output = block(noise(2, 2, 4, 4))
    output.square().sum().backward()
    grads = {"0.weight": block.weight.grad, "1.weight": block.bn.weight.grad, "1.bias": block.bn.bias.grad}
    return {"initial": initial, "output": output, "grads": grads, "runningMean": block.bn.running_mean}


write(
    "fake-quantize",
    {
        "activation": trained(ACTIVATION(), [noise(4, 33), 2 * noise(4, 33) + 1]),
        "weight": trained(WEIGHT(), [noise(4, 33)]),
        "convBn": conv_bn(False),
        "convBnFrozen": conv_bn(True),
    },
)
