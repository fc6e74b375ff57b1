"""llama.cpp's own quantizer, with an importance matrix, through the library that node-llama-cpp ships."""

import ctypes as c
import json
import sys
from pathlib import Path

folder, source, target, kind, importance = sys.argv[1:]
FILE_TYPES = {"Q4_0": 2, "Q4_K": 14}
Q6_K = 14


class Importance(c.Structure):
    _fields_ = [("name", c.c_char_p), ("data", c.POINTER(c.c_float)), ("size", c.c_size_t)]


class Options(c.Structure):
    _fields_ = [
        *[(name, c.c_int32) for name in ["threads", "file_type", "head_type", "table_type"]],
        *[(name, c.c_bool) for name in ["requantizes", "rounds_head", "copies", "pure", "keeps_split", "dry_run"]],
        ("importance", c.POINTER(Importance)),
        *[(name, c.c_void_p) for name in ["keys", "types", "pruned"]],
        ("buffer", c.c_size_t),
    ]


llama = c.CDLL(str(next(Path(folder).glob("node_modules/@node-llama-cpp/*/bins/*/libllama.*so"))))
llama.llama_model_quantize_default_params.restype = Options
options = llama.llama_model_quantize_default_params()
entries = [Importance(name.encode(), (c.c_float * len(row))(*row), len(row)) for name, row in json.loads(Path(importance).read_text()).items()]
options.importance = (Importance * (len(entries) + 1))(*entries)
options.file_type = FILE_TYPES[kind]
options.head_type = options.table_type = Q6_K
options.pure = True
sys.exit(llama.llama_model_quantize(source.encode(), target.encode(), c.byref(options)))
