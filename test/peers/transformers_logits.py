"""Prints, as JSON, what transformers makes of each folder: its logits for some ids, or why it has none."""

import contextlib
import json
import sys

import torch
import transformers

ids = torch.tensor([json.loads(sys.argv[1])])


@torch.no_grad()
def read(folder):
    try:
        model, loading = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
        if loading["missing_keys"]:
            return f"missing {sorted(loading['missing_keys'])[:3]}"
        # The first call unpacks the weights, in some formats to bfloat16.
        with contextlib.suppress(RuntimeError):
            model(ids)
        return torch.nn.Module.float(model)(ids).logits.flatten().tolist()
    except Exception as error:
        return repr(error)[:300]


print("\n" + json.dumps([read(folder) for folder in sys.argv[2:]]))
