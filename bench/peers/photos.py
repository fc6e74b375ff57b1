"""ONNX Runtime's files for the models of photos: DINOv2 in float with its fusions, or a network in static int8."""
import pathlib, sys

import numpy as np
import onnx
from onnxruntime import quantization

kind, folder = sys.argv[1], pathlib.Path(sys.argv[2])

if kind == 'dinov2':
    import torch, transformers
    from onnxruntime.transformers.optimizer import optimize_model

    class First(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = transformers.AutoModel.from_pretrained('facebook/dinov2-small')

        def forward(self, input):
            return self.model(input).pooler_output

    file = str(folder / 'peer.onnx')
    torch.onnx.export(First().eval(), (torch.zeros(2, 3, 224, 224),), file, dynamic_shapes=[{0: torch.export.Dim.AUTO}], external_data=False, verbose=False)
    optimize_model(file, 'vit', num_heads=6, hidden_size=384, opt_level=0).save_model_to_file(file)
else:
    source = str(folder / 'float' / 'model.onnx')
    shape = [size.dim_value for size in onnx.load(source).graph.input[0].type.tensor_type.shape.dim[1:]]
    images = np.fromfile(folder / 'calibration.bin', np.float32).reshape(-1, 1, *shape)

    class Images(quantization.CalibrationDataReader):
        left = iter(images)

        def get_next(self):
            return next(({'input': image} for image in self.left), None)

    quantization.quant_pre_process(source, folder / 'folded.onnx')
    quantization.quantize_static(str(folder / 'folded.onnx'), folder / 'peer.onnx', Images(), per_channel=True, activation_type=quantization.QuantType.QUInt8)
