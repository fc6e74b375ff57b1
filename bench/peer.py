"""Times the peers' side of the benchmarks: reads a case's name a line, and answers in seconds."""

import importlib
import sys
import time

import torch

torch.set_num_threads(int(sys.argv[1]))
answers, sys.stdout = sys.stdout, sys.stderr
prepared_name, run = None, None

for line in sys.stdin:
    if line != prepared_name:
        group, name = line.split()
        prepared_name, run = line, getattr(importlib.import_module(f"peers.{group}"), name)()
    start = time.perf_counter()
    run()
    print(time.perf_counter() - start, file=answers, flush=True)
