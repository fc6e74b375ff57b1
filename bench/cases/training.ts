import { models, nn, optim, randint, randn } from 'sparsetorch';
import type { Case } from '../case.js';

const BERT = {
  model_type: 'bert',
  architectures: ['BertForSequenceClassification'],
  vocab_size: 30_522,
  hidden_size: 384,
  num_hidden_layers: 6,
  num_attention_heads: 12,
  intermediate_size: 1536,
};

export const trainingCases: Case[] = [
  {
    name: 'bert_step',
    work: 'Dense step, BERT 6x384, 16x128 tokens',
    peer: 'PyTorch, fused AdamW',
    goal: 1.5,
    prepare() {
      const model = new models.TextModel(BERT);
      const inputs = { input_ids: randint(0, BERT.vocab_size, [16, 128]), labels: randint(0, 2, [16]) };
      const optimizer = new optim.AdamW(model.parameters(), { lr: 1e-5 });
      return () => {
        optimizer.zeroGrad();
        model.forward(inputs).loss?.backward();
        optimizer.step();
      };
    },
  },
  {
    name: 'resnet_step',
    work: 'Dense step, ResNet-18, 32 images',
    peer: 'PyTorch, fused AdamW',
    goal: 1.2,
    repeats: 5,
    prepare() {
      const model = new models.ResNet({ depth: 18 });
      const [images, labels] = [randn([32, 3, 224, 224]), randint(0, 1000, [32])];
      const optimizer = new optim.AdamW(model.parameters(), { lr: 1e-5 });
      return () => {
        optimizer.zeroGrad();
        nn.functional.crossEntropy(model.forward(images), labels).backward();
        optimizer.step();
      };
    },
  },
];
