import torch


def mse_search():
    from compressed_tensors.quantization import QuantizationArgs
    from llmcompressor.observers import Observer

    weight = torch.randn(4096, 4096)
    args = QuantizationArgs(num_bits=4, group_size=128)
    return lambda: Observer.load_from_registry("mse", base_name="weight", args=args)(weight).get_qparams()


def fake_quantize():
    x, gradient = torch.randn(16, 128, 1536, requires_grad=True), torch.randn(16, 128, 1536)
    quantizer = torch.ao.quantization.FakeQuantize(quant_min=0, quant_max=255)

    def run():
        for _ in range(5):
            x.grad = None
            quantizer(x).backward(gradient)

    return run
