import torch

from peers import compare


def mse_search():
    from compressed_tensors.quantization import QuantizationArgs
    from llmcompressor.observers import Observer

    (weight,) = compare.tensors().values()
    args = QuantizationArgs(num_bits=4, group_size=128)
    run = lambda: Observer.load_from_registry("mse", base_name="weight", args=args)(weight).get_qparams()
    compare.expect("scale", run()["scale"], 1e-2)
    return run


def fake_quantize():
    x, gradient = compare.tensors().values()
    x.requires_grad_()
    quantizer = torch.ao.quantization.FusedMovingAvgObsFakeQuantize(quant_min=0, quant_max=255)

    def run():
        for _ in range(5):
            x.grad = None
            quantizer(x).backward(gradient)

    run()
    compare.expect("rounded", quantizer(x))
    compare.expect("gradient", x.grad, 1e-2)
    return run
