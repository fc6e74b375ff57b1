"""Writes the onnx package's own node tests (Apache 2.0) that use only what sparsetorch claims.

    python onnx_nodes.py OUT.json.gz [MOST_BYTES]

The claim is the list of operators in docs/formats.md. Left out, and counted: cases of element types that
sparsetorch lacks, cases whose inputs or outputs are no tensors, and cases whose results are random.
"""
import base64, collections, gzip, json, pathlib, re, sys, warnings

import numpy as np
import onnx
from onnx import TensorProto, numpy_helper
from onnx.backend.test.case.node import collect_testcases

TYPES = {getattr(TensorProto, name) for name in 'FLOAT UINT8 INT8 INT16 INT32 INT64 BOOL FLOAT16 DOUBLE BFLOAT16'.split()}


def nodes_of(graph):
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            if attribute.HasField('g'):
                yield from nodes_of(attribute.g)


def reason_to_leave_out(case, claimed):
    graph = case.model.graph
    nodes = list(nodes_of(graph))
    values = [*graph.input, *graph.output]
    casts = [a.i for node in nodes for a in node.attribute if node.op_type == 'Cast' and a.name == 'to']
    if any(node.domain not in ('', 'ai.onnx') or node.op_type not in claimed for node in nodes):
        return 'other operators'
    if not all(value.type.HasField('tensor_type') for value in values):
        return 'no tensors'
    if not {*casts, *(value.type.tensor_type.elem_type for value in values)} <= TYPES:
        return 'other element types'
    drops = case.name.startswith('test_training_dropout') and 'zero_ratio' not in case.name
    if drops or any(node.op_type.startswith('Random') for node in nodes):
        return 'random'
    return None


def encoded(data):
    return base64.b64encode(data).decode()


def described(value):
    array = numpy_helper.to_array(value) if isinstance(value, TensorProto) else np.asarray(value)
    held = array.astype('<f8' if 'float' in array.dtype.name else '<i8')
    return dict(dtype=array.dtype.name, shape=array.shape, bytes=encoded(held.tobytes()))


def main(path, most_bytes='inf'):
    page = (pathlib.Path(__file__).parents[2] / 'docs' / 'formats.md').read_text()
    claimed = set(re.findall(r'\w+', re.search(r'Standard operators: (.*?)\.', page, re.S)[1]))
    warnings.simplefilter('ignore')
    cases, left_out = [], collections.Counter()
    for case in collect_testcases(None):
        reason = reason_to_leave_out(case, claimed)
        if not reason:
            inputs, outputs = case.data_sets[0]
            entry = dict(name=case.name, model=encoded(case.model.SerializeToString()), inputs=list(map(described, inputs)),
                         outputs=list(map(described, outputs)), rtol=case.rtol, atol=case.atol)
            reason = 'large' if len(json.dumps(entry)) > float(most_bytes) else None
        if reason:
            left_out[reason] += 1
        else:
            cases.append(entry)
    with open(path, 'wb') as file:
        file.write(gzip.compress(json.dumps(dict(onnx=onnx.__version__, left_out=left_out, cases=cases)).encode(), mtime=0))
    print(len(cases), 'cases; left out:', dict(left_out))


main(*sys.argv[1:])
