import fs from 'node:fs';
import path from 'node:path';
import { models, saveCheckpoint } from 'sparsetorch';
import { root, scratch, seeded } from './helpers.js';

export const textFixture = (name) => path.join(root, 'test/fixtures/text', name);

/** A folder with a small untrained encoder, and a tokenizer. */
export function tinyEncoder(family = 'bert', config = {}) {
  const folder = scratch();
  const sizes = {
    hidden_size: 32,
    num_hidden_layers: 1,
    num_attention_heads: 2,
    intermediate_size: 32,
    max_position_embeddings: 34,
    initializer_range: 0.1,
  };
  saveCheckpoint(
    seeded(() => new models.TextModel({ model_type: family, vocab_size: 300, ...sizes, ...config })),
    folder,
  );
  fs.cpSync(textFixture(family), folder, { recursive: true });
  return folder;
}
