import torch


def small_op():
    a, b = torch.randn(4, 4), torch.randn(4, 4)

    def run():
        for _ in range(50_000):
            a.mul(b)

    return run


def grda_step():
    weight, grad = torch.randn(2048, 2048), torch.randn(2048, 2048)
    accumulator = weight.clone()

    def run():
        for _ in range(50):
            accumulator.add_(grad, alpha=-0.1)
            weight.data = torch.sign(accumulator) * (accumulator.abs() - 0.01).clamp(min=0)

    return run


def magnitude_mask():
    magnitudes = torch.randn(4096 * 4096).abs()
    return lambda: magnitudes.kthvalue(round(0.9 * magnitudes.numel()))
