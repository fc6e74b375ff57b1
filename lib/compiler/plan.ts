import { captureGraph, type DynamicAxes } from '../graph/capture.js';
import { GraphEditor } from '../graph/editor.js';
import { foldConstants } from '../graph/fold.js';
import { deviceOf, type Inputs } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { hasTunedKernels } from '../tensor/native.js';
import { untracked } from '../tensor/scope.js';
import { fuseAttention } from './attention.js';
import { withLinears } from './products.js';
import { Program } from './program.js';
import { type CompiledLayer, withSections } from './sections.js';

/** A model compiled for one kind of input. */
export interface Plan {
  program: Program;
  layers: CompiledLayer[];
}

/** Off the CPU, or with composite kernels forced, the graph runs as captured. */
export function planFor(model: Module, sample: Inputs, axes: DynamicAxes): Plan {
  return untracked(() => {
    const captured = withLinears(captureGraph(model, sample, axes));
    const sources = new GraphEditor(captured);
    const folded = foldConstants(captured, () => false);
    if (deviceOf(model) !== 'cpu' || !hasTunedKernels()) return { program: new Program(folded), layers: [] };
    const { graph, layers } = withSections(fuseAttention(folded), sources);
    return { program: new Program(graph), layers };
  });
}
