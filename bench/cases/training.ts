import {
  manualSeed,
  models,
  nn,
  noGrad,
  optim,
  randint,
  randn,
  saveCheckpoint,
  ScheduledModifierManager,
  type Tensor,
} from 'sparsetorch';
import type { Case, Peer } from '../case.js';
import { expectOurOutputs, leave } from '../outputs.js';
import { ENCODER_WEIGHTS, INT8, pruned90, recipeOf } from '../recipes.js';

const BERT = {
  model_type: 'bert',
  vocab_size: 30_522,
  hidden_size: 384,
  num_hidden_layers: 6,
  num_attention_heads: 12,
  intermediate_size: 1536,
};
const PRUNING = pruned90(ENCODER_WEIGHTS);

interface Job {
  model: nn.Module;
  inputs: Record<string, Tensor>;
  loss: () => Tensor;
  /** A parameter at the model's start, whose gradient depends on the whole backward pass. */
  witness: string;
}

function bertJob({ tags = false, pruned = false } = {}): Job {
  manualSeed(0);
  const architectures = [tags ? 'BertForTokenClassification' : 'BertForSequenceClassification'];
  const model = new models.TextModel({ ...BERT, architectures });
  if (pruned) ScheduledModifierManager.fromYaml(recipeOf([PRUNING])).apply(model);
  const inputs = {
    input_ids: randint(0, BERT.vocab_size, [16, 128]),
    labels: randint(0, 2, tags ? [16, 128] : [16]),
  };
  const loss = (): Tensor => model.forward(inputs).loss;
  return { model, inputs, loss, witness: 'bert.embeddings.LayerNorm.weight' };
}

function resnetJob(): Job {
  const model = new models.ResNet({ depth: 18 });
  const inputs = { images: randn([32, 3, 224, 224]), labels: randint(0, 1000, [32]) };
  const loss = (): Tensor => nn.functional.crossEntropy(model.forward(inputs.images), inputs.labels);
  return { model, inputs, loss, witness: 'bn1.weight' };
}

function stepOf({ model, loss }: Job, modifiers: string[], lr: number): () => void {
  const optimizer = new optim.AdamW(model.parameters(), { lr });
  if (modifiers.length > 0) {
    ScheduledModifierManager.fromYaml(recipeOf(modifiers)).modify(model, optimizer, { stepsPerEpoch: 1000 });
  }
  return () => {
    optimizer.zeroGrad();
    loss().backward();
    optimizer.step();
  };
}

/** With dropout off. */
function gradientOf({ model, loss, witness }: Job): Tensor {
  model.eval();
  loss().backward();
  model.train();
  return new Map(model.namedParameters()).get(witness)?.grad?.clone() as Tensor;
}

/** With no dropout, but with the batch's own statistics in batch norms. */
function lossOf({ model, loss }: Job): Tensor {
  model.train(model instanceof models.ResNet);
  const value = noGrad(loss);
  model.train();
  return value;
}

/** Leaves the weights and inputs, a gradient, and what the first step takes off the loss. */
function comparedStep(job: Job, folder: string, modifiers: string[] = []): () => void {
  saveCheckpoint(job.model, `${folder}/float`);
  leave(folder, 'inputs', job.inputs);
  const step = stepOf(job, modifiers, 1e-5);
  const gradient = gradientOf(job);
  const before = lossOf(job);
  step();
  leave(folder, 'outputs', { gradient, gain: before.sub(lossOf(job)) });
  return step;
}

const inPyTorch = (step: string): Peer[] => [
  { label: 'PyTorch', run: `training.${step}:eager` },
  { label: 'torch.compile', run: `training.${step}:compiled` },
];

/** Whole training steps. */
export const trainingCases: Case[] = [
  {
    name: 'qat_step',
    work: 'BERT classifier, 90% pruned, in simulated int8',
    peers: [...inPyTorch('qat_step'), { label: 'SparseML', run: 'neural_magic.qat_step', neuralMagic: true }],
    prepare: (folder) => comparedStep(bertJob({ pruned: true }), folder, [PRUNING, INT8]),
  },
  {
    name: 'bert_step',
    work: 'BERT classifier, dense',
    peers: inPyTorch('bert_step'),
    prepare: (folder) => comparedStep(bertJob(), folder),
  },
  {
    name: 'tagging_step',
    work: 'BERT tagger, dense',
    peers: inPyTorch('bert_step'),
    prepare: (folder) => comparedStep(bertJob({ tags: true }), folder),
  },
  {
    name: 'resnet_step',
    work: 'ResNet-18, dense, 32 images',
    peers: inPyTorch('resnet_step'),
    repeats: 5,
    prepare: (folder) => comparedStep(resnetJob(), folder),
  },
  {
    name: 'recipe_overhead',
    work: 'BERT classifier, between mask updates',
    // With no learning rate, the zeros stay on both sides, and so the kernels are the same.
    peers: [
      {
        label: 'Ours with no recipe',
        run(folder) {
          const job = bertJob({ pruned: true });
          expectOurOutputs(folder, { gradient: gradientOf(job) });
          return stepOf(job, [], 0);
        },
      },
    ],
    prepare(folder) {
      const job = bertJob({ pruned: true });
      const step = stepOf(job, [PRUNING], 0);
      leave(folder, 'outputs', { gradient: gradientOf(job) });
      return step;
    },
  },
];
