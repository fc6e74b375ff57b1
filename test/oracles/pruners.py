"""What the second-order and dynamic pruners should give, from their formulas with explicit inverses."""

import torch
from fixture import write

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
weight = torch.randn(3, 8).float().double()
batches = [torch.randn(5, 8).float().double() for _ in range(6)]


def loss_of(w, x):
    return (x @ w.T).sub(1).square().mean()


def gradient(w, x):
    w = w.detach().requires_grad_()
    return torch.autograd.grad(loss_of(w, x), w)[0]


def largest(scores, sparsity):
    kept = torch.ones(scores.numel(), dtype=torch.bool)
    kept[scores.flatten().argsort(stable=True)[: round(sparsity * scores.numel())]] = False
    return kept.view(scores.shape)


def surgeon(start, sparsity, block, unit=1, skips_zeros=False, damp=1e-3):
    used = start.flatten().nonzero().flatten() if skips_zeros else torch.arange(start.numel())
    w = start.flatten()[used]
    grads = torch.stack([(gradient(start, x) * (start != 0)).flatten()[used] for x in batches])
    inverse = torch.block_diag(*[(g.T @ g / len(g) + damp * torch.eye(g.shape[1])).inverse() for g in grads.split(block, 1)])
    units = torch.arange(len(w)).view(-1, unit)
    multipliers = torch.stack([inverse[q][:, q].inverse() @ w[q] for q in units])
    kept = largest((multipliers * w[units]).sum(1), 1 - (1 - sparsity) * start.numel() / len(w))
    result = torch.zeros(start.numel())
    result[used] = (w - inverse @ (multipliers * ~kept[:, None]).flatten()) * kept.repeat_interleave(unit)
    return result.view(start.shape)


def movement():
    w, moved = weight, 0
    for x in batches:
        moved, w = moved - gradient(w, x) * w, w - 0.1 * gradient(w, x)
    return w * largest(moved, 0.5)


def powerpropagation():
    v = (weight.sign() * weight.abs() ** (1 / 3)).requires_grad_()
    optimizer = torch.optim.SGD([v], lr=0.01, momentum=0.9)
    for x in batches:
        optimizer.zero_grad()
        loss_of(v * v.abs() ** 2, x).backward()
        optimizer.step()
    return (v * v.abs() ** 2).detach()


def topkast():
    w = weight
    for x in batches:
        forward, backward = largest(w.abs(), 0.75), largest(w.abs(), 0.25)
        w = w - 0.1 * backward * (gradient(w * forward, x) + 0.2 * w * torch.where(forward, 1, 4))
    return w * largest(w.abs(), 0.75)


def rigl():
    mask = largest(weight.abs(), 0.5)
    w = weight * mask
    for x in batches[:3]:
        last = gradient(w, x)
        w = (w - 0.1 * last) * mask
    # Halfway, the cosine has halved the share of 2/3.
    staying = largest(w.abs(), 0.5 + 0.5 / 3)
    mask = largest(torch.where(staying, torch.inf, last.abs()), 0.5)
    w = w * mask
    return (w - 0.1 * gradient(w, batches[3])) * mask


half = surgeon(weight, 0.25, 10, skips_zeros=True)
results = {
    "obs": surgeon(weight, 0.5, 5),
    "obsBlock4": surgeon(weight, 0.5, 12, unit=4),
    "obsRecomputed": surgeon(surgeon(weight, 0.25, 5), 0.5, 5),
    "mfac": half,
    "mfacAgain": surgeon(half, 0.5, 10, skips_zeros=True),
    "mfacWhole": surgeon(weight, 0.5, 24),
    "movement": movement(),
    "powerpropagation": powerpropagation(),
    "topkast": topkast(),
    "rigl": rigl(),
}
write("pruners", {"weight": weight.float(), "batches": [x.float() for x in batches], **{name: w.float() for name, w in results.items()}})
