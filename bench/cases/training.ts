import { models, nn, optim, randint, randn, ScheduledModifierManager } from 'sparsetorch';
import type { Case } from '../case.js';
import { ENCODER_WEIGHTS, INT8, pruned90, recipeOf } from '../recipes.js';

const BERT = {
  model_type: 'bert',
  architectures: ['BertForSequenceClassification'],
  vocab_size: 30_522,
  hidden_size: 384,
  num_hidden_layers: 6,
  num_attention_heads: 12,
  intermediate_size: 1536,
};
const PRUNING = pruned90(ENCODER_WEIGHTS);

/** `before` is applied once, and leaves nothing but its zeros. */
function bertStep(
  modifiers: string[],
  { lr = 1e-5, tags = false, before = [] as string[] } = {},
): () => void {
  const model = new models.TextModel(
    tags ? { ...BERT, architectures: ['BertForTokenClassification'] } : BERT,
  );
  const inputs = {
    input_ids: randint(0, BERT.vocab_size, [16, 128]),
    labels: randint(0, 2, tags ? [16, 128] : [16]),
  };
  const optimizer = new optim.AdamW(model.parameters(), { lr });
  if (before.length > 0) ScheduledModifierManager.fromYaml(recipeOf(before)).apply(model);
  if (modifiers.length > 0) {
    ScheduledModifierManager.fromYaml(recipeOf(modifiers)).modify(model, optimizer, { stepsPerEpoch: 1000 });
  }
  return () => {
    optimizer.zeroGrad();
    model.forward(inputs).loss?.backward();
    optimizer.step();
  };
}

/** Whole training steps. */
export const trainingCases: Case[] = [
  {
    name: 'qat_step',
    work: 'Pruned QAT step, BERT 6x384, 16x128 tokens',
    peers: [
      { label: 'PyTorch and torch.ao', run: 'training.qat_step' },
      { label: 'SparseML', run: 'neural_magic.qat_step', neuralMagic: true },
    ],
    repeats: 15,
    prepare: () => bertStep([PRUNING, INT8]),
  },
  {
    name: 'bert_step',
    work: 'Dense step, BERT 6x384, 16x128 tokens',
    peers: [
      { label: 'PyTorch', run: 'training.bert_step' },
      { label: 'torch.compile', run: 'training.bert_step:compiled' },
    ],
    repeats: 15,
    prepare: () => bertStep([]),
  },
  {
    name: 'tagging_step',
    work: 'The same with a label for every token',
    peers: [{ label: 'PyTorch', run: 'training.tagging_step' }],
    prepare: () => bertStep([], { tags: true }),
  },
  {
    name: 'resnet_step',
    work: 'Dense step, ResNet-18, 32 images',
    peers: [
      { label: 'PyTorch, channels last', run: 'training.resnet_step:channels_last' },
      { label: 'torch.compile', run: 'training.resnet_step:compiled' },
    ],
    repeats: 5,
    prepare() {
      const model = new models.ResNet({ depth: 18 });
      const images = randn([32, 3, 224, 224]);
      const labels = randint(0, 1000, [32]);
      const optimizer = new optim.AdamW(model.parameters(), { lr: 1e-5 });
      return () => {
        optimizer.zeroGrad();
        nn.functional.crossEntropy(model.forward(images), labels).backward();
        optimizer.step();
      };
    },
  },
  {
    name: 'recipe_overhead',
    work: 'Pruned step between mask updates',
    // With no learning rate, the zeros stay on both sides, and so the kernels are the same.
    peers: [{ label: 'the same step, no recipe', run: () => bertStep([], { lr: 0, before: [PRUNING] }) }],
    repeats: 31,
    prepare: () => bertStep([PRUNING], { lr: 0 }),
  },
];
