"""A quantization-aware model as PyTorch exports it to ONNX."""

import torch
from fixture import FIXTURES
from torch import nn
from torch.ao import quantization as ao


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.quant = nn.ModuleList(ao.QuantStub() for _ in range(3))
        self.conv1, self.bn1, self.relu1 = nn.Conv2d(3, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU()
        self.conv2 = nn.Conv2d(4, 4, 3, stride=2, bias=False)
        self.mix, self.fc = nn.Linear(4, 4), nn.Linear(16, 5)

    def forward(self, x):
        x = self.conv2(self.relu1(self.bn1(self.conv1(self.quant[0](x)))))
        x = self.mix(self.quant[1](x.flatten(2)))
        return self.fc(self.quant[2](x.flatten(1)))


for name, observer, scheme in [
    ("tensor", ao.MovingAverageMinMaxObserver, torch.per_tensor_symmetric),
    ("channel", ao.MovingAveragePerChannelMinMaxObserver, torch.per_channel_symmetric),
]:
    torch.manual_seed(0)
    model = ao.fuse_modules_qat(Net(), [["conv1", "bn1", "relu1"]])
    model.qconfig = ao.QConfig(
        activation=ao.FakeQuantize.with_args(quant_min=0, quant_max=255),
        weight=ao.FakeQuantize.with_args(observer=observer, quant_min=-128, quant_max=127, dtype=torch.qint8, qscheme=scheme),
    )
    ao.prepare_qat(model, inplace=True)
    for _ in range(20):
        model(torch.randn(8, 3, 6, 6))
    model.eval().apply(ao.disable_observer)
    torch.onnx.export(
        model,
        (torch.randn(1, 3, 6, 6),),
        FIXTURES / f"torch-qat-{name}.onnx",
        input_names=["input"],
        output_names=["output"],
        dynamic_axes={"input": {0: "batch"}},
        opset_version=13,
        dynamo=False,
    )
