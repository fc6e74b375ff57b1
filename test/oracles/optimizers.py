"""The weights after 20 steps of each optimizer, from PyTorch. The rate halves after step 10."""

import torch
from fixture import write
from torch import nn, optim


class GRDA(optim.Optimizer):
    """The update rule of Chao, Wang, Xing and Cheng (2020), straight from its formula."""

    def __init__(self, params, lr, c, mu):
        super().__init__(params, {"lr": lr, "c": c, "mu": mu})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            lr, c, mu = group["lr"], group["c"], group["mu"]
            for weight in group["params"]:
                state = self.state[weight]
                n = state["n"] = state.get("n", 0) + 1
                a = state["a"] = state.get("a", weight) - lr * weight.grad
                t = state["t"] = state.get("t", 0) + c * lr ** (0.5 + mu) * (n**mu - (n - 1) ** mu)
                weight.copy_(a.sign() * (a.abs() - t).clamp(min=0))


CASES = {
    "SGD": {"lr": 0.1},
    "SGD momentum": {"lr": 0.1, "momentum": 0.9, "dampening": 0.1, "weight_decay": 0.01},
    "SGD nesterov": {"lr": 0.1, "momentum": 0.9, "nesterov": True},
    "Adam": {"lr": 0.01, "weight_decay": 0.01},
    "Adam amsgrad": {"lr": 0.01, "betas": [0.8, 0.9], "amsgrad": True},
    "AdamW": {"lr": 0.01},
    "RMSprop": {"lr": 0.01},
    "RMSprop centered": {"lr": 0.01, "momentum": 0.5, "centered": True, "weight_decay": 0.01},
    "GRDA": {"lr": 0.1, "c": 0.5, "mu": 0.55},
}


def run(name, options):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2))
    x, y = torch.randn(8, 4), torch.randn(8, 2)
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "lr": options["lr"] / 2}]
    optimizer = (GRDA if name == "GRDA" else getattr(optim, name.split()[0]))(groups, **options)
    for step in range(20):
        if step == 10:
            optimizer.param_groups[0]["lr"] /= 2
        optimizer.zero_grad()
        nn.functional.mse_loss(model(x), y).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
    return {"options": options, "x": x, "y": y, "state": model.state_dict()}


write("optimizers", {name: run(name, options) for name, options in CASES.items()})
