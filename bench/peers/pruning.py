import numpy
import torch

from peers import compare


def small_op(method):
    a, b = compare.tensors().values()
    apply = getattr(a, method)
    compare.expect("result", apply(b))

    def run():
        for _ in range(50_000):
            apply(b)

    return run


def grda_step(mode="eager"):
    weight, grad = compare.tensors().values()
    accumulator = weight.clone()
    lr, c, mu = 0.1, 0.005, 0.55
    steps = 0

    def eager(threshold):
        accumulator.add_(grad, alpha=-lr)
        torch.ops.aten.softshrink.out(accumulator, threshold, out=weight)

    @torch.compile
    def fused(threshold):
        moved = accumulator - lr * grad
        accumulator.copy_(moved)
        weight.copy_(moved - moved.clamp(-threshold, threshold))

    def run():
        nonlocal steps
        for _ in range(50):
            steps += 1
            threshold = c * lr ** (0.5 + mu) * steps**mu
            eager(threshold) if mode == "eager" else fused(torch.tensor(threshold))

    run()
    compare.expect("weight", weight, 1e-5)
    return run


def magnitude_mask(library):
    (weight,) = compare.tensors().values()
    pruned = round(0.9 * weight.numel())

    def by_torch():
        sizes = weight.abs()
        return (sizes > sizes.flatten().kthvalue(pruned).values).float()

    def by_numpy():
        sizes = weight.abs()
        return (sizes > float(numpy.partition(sizes.numpy().ravel(), pruned - 1)[pruned - 1])).float()

    run = by_numpy if library == "numpy" else by_torch
    # A threshold prunes all of a tie, and we only as many as were asked for.
    compare.expect("mask", run(), 3e-3)
    return run
