"""llm-compressor's side of oneshot-job.ts. Imports are not timed."""

import json
import re
import sys
import time
from pathlib import Path

import tokenizers
import torch
from llmcompressor import oneshot
from transformers import AutoModelForCausalLM, PreTrainedTokenizerFast

# Its AWQ pins memory, which fails without a GPU.
torch.Tensor.pin_memory = lambda tensor: tensor

source, recipe, tokens, output = sys.argv[1:]
rows = torch.tensor(json.loads(Path(tokens).read_text()))
loader = torch.utils.data.DataLoader([{"input_ids": row, "attention_mask": torch.ones_like(row)} for row in rows])

unused_but_required = PreTrainedTokenizerFast(tokenizer_object=tokenizers.Tokenizer(tokenizers.models.BPE()))

start = time.perf_counter()
model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
oneshot(model=model, recipe=recipe, dataset=loader, processor=unused_but_required)
model.save_pretrained(output)
peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
print("\n" + json.dumps({"seconds": time.perf_counter() - start, "kilobytes": int(peak[1])}))
