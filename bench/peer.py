"""peer.py MODULE.FUNCTION[:ARGUMENT...] THREADS CALLS: times the peer once for each line read, and answers in seconds."""

import importlib
import os
import sys
import time

import torch

torch.set_num_threads(int(sys.argv[2]))
answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)
name, *arguments = sys.argv[1].split(":")
module, function = name.split(".")
run = None

for _ in sys.stdin:
    run = run or getattr(importlib.import_module(f"peers.{module}"), function)(*arguments)
    start = time.perf_counter()
    for _ in range(int(sys.argv[3])):
        run()
    print(time.perf_counter() - start, file=answers, flush=True)
