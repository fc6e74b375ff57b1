import {
  compile,
  type Inputs,
  manualSeed,
  models,
  ModuleExporter,
  type nn,
  noGrad,
  ones,
  randint,
  randn,
  saveCheckpoint,
  ScheduledModifierManager,
  tidy,
} from 'sparsetorch';
import type { Case, Peer } from '../case.js';
import { expectOurOutputs, leave } from '../outputs.js';
import { ENCODER_WEIGHTS, INT8, pruned90, recipeOf } from '../recipes.js';

const BERT_BASE = {
  model_type: 'bert',
  architectures: ['BertForQuestionAnswering'],
  vocab_size: 30_522,
  hidden_size: 768,
  num_hidden_layers: 12,
  num_attention_heads: 12,
  intermediate_size: 3072,
};

const tokens = (batch: number): Inputs => ({
  input_ids: randint(0, 30_000, [batch, 128]),
  attention_mask: ones([batch, 128], { dtype: 'int64' }),
});

function compress(model: nn.Module, modifier: string, sample: Inputs): void {
  ScheduledModifierManager.fromYaml(recipeOf([modifier])).apply(model, { calibrationData: [sample] });
}

function timed(model: { forward(inputs: never): unknown }, inputs: Inputs): () => void {
  return () => tidy(() => noGrad(() => void model.forward(inputs as never)));
}

/** Compiles the model, and leaves its inputs and outputs for the peers to be held to. */
function compared(model: nn.Module, inputs: Inputs, folder: string): () => void {
  const compiled = compile(model, { strict: true });
  leave(folder, 'inputs', inputs);
  leave(folder, 'outputs', compiled.forward(inputs));
  return timed(compiled, inputs);
}

function bertCase(batch: number, int8: boolean): Case {
  const precision = int8 ? 'int8' : 'fp32';
  const others: Peer[] = int8
    ? [{ label: 'ONNX Runtime int8, our export', run: 'inference.runtime:int8' }]
    : [{ label: 'torch.compile', run: 'inference.bert_compiled' }];
  return {
    name: `bert_${precision}_${batch}`,
    work: `BERT-base, 90% ${int8 ? 'block4 + int8' : 'unstructured'}, batch ${batch}`,
    peers: [
      { label: `ONNX Runtime ${precision}`, run: `inference.bert_runtime:${precision}` },
      ...others,
      { label: 'DeepSparse', run: `neural_magic.bert_engine:${precision}`, neuralMagic: true },
    ],
    calls: batch === 1 ? 5 : 1,
    repeats: batch === 1 ? 11 : 7,
    async prepare(folder) {
      const model = new models.TextModel(BERT_BASE).eval();
      compress(model, pruned90(ENCODER_WEIGHTS, int8 ? 'block4' : 'unstructured'), tokens(1));
      saveCheckpoint(model, `${folder}/float`);
      if (int8) {
        compress(model, INT8, tokens(1));
        await new ModuleExporter(model, folder).exportOnnx(tokens(1), { check: false });
      }
      return compared(model, tokens(batch), folder);
    },
  };
}

/** With nothing to skip, compiling must still not slow a model down. */
function denseCase(name: string, work: string, make: () => nn.Module, inputs: () => Inputs): Case {
  const seeded = (): [nn.Module, Inputs] => {
    manualSeed(0);
    return [make().eval(), inputs()];
  };
  const plain = (folder: string): (() => void) => {
    const [model, sample] = seeded();
    expectOurOutputs(folder, model.forward(sample));
    return timed(model, sample);
  };
  return {
    name,
    work,
    peers: [{ label: 'Ours, not compiled', run: plain }],
    calls: 3,
    prepare: (folder) => compared(...seeded(), folder),
  };
}

const image = (): Inputs => randn([1, 3, 224, 224]);

/** Compiled and exported models, beside other engines. */
export const inferenceCases: Case[] = [
  ...[false, true].flatMap((int8) => [1, 16].map((batch) => bertCase(batch, int8))),
  {
    name: 'resnet_int8',
    work: 'ResNet-50, 90% unstructured + int8, batch 1',
    peers: [
      { label: 'ONNX Runtime int8', run: 'inference.resnet_runtime' },
      { label: 'ONNX Runtime int8, our export', run: 'inference.runtime:int8' },
      { label: 'DeepSparse', run: 'neural_magic.resnet_engine', neuralMagic: true },
    ],
    calls: 10,
    async prepare(folder) {
      const model = new models.ResNet({ depth: 50 }).eval();
      compress(model, pruned90("['re:layer.*(conv.|downsample.0).weight']"), image());
      await new ModuleExporter(model, folder).exportOnnx(image(), { name: 'float.onnx', check: false });
      saveCheckpoint(model, `${folder}/float`);
      compress(model, INT8, image());
      await new ModuleExporter(model, folder).exportOnnx(image(), { check: false });
      return compared(model, image(), folder);
    },
  },
  {
    name: 'thinned_resnet',
    work: 'ResNet-18 thinned by half, in ONNX Runtime',
    peers: [{ label: 'The whole network there', run: 'inference.runtime:other:whole.onnx' }],
    calls: 10,
    async prepare(folder) {
      const model = new models.ResNet({ depth: 18 });
      await new ModuleExporter(model, folder).exportOnnx(image(), { name: 'whole.onnx', check: false });
      compress(model, '!StructuredPruningModifier {final_sparsity: 0.5, end_epoch: 1}', image());
      compress(model, '!LayerThinningModifier {}', image());
      await new ModuleExporter(model, folder).exportOnnx(image(), { check: false });
      compared(model, image(), folder);
      return 'inference.runtime:fp32';
    },
  },
  denseCase(
    'dense_bert',
    'BERT-base, dense, batch 1',
    () => new models.TextModel(BERT_BASE),
    () => tokens(1),
  ),
  denseCase('dense_resnet', 'ResNet-50, dense, batch 1', () => new models.ResNet(), image),
  denseCase('dense_mobilenet', 'MobileNetV2, dense, batch 1', () => new models.MobileNetV2(), image),
];
