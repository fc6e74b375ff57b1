// Narrowing is the search's choice only late and on large models, so it is asked directly here.
import path from 'node:path';
import { data, exportRuntime, models, noGrad, saveCheckpoint } from 'sparsetorch';
import { expect, test } from 'vitest';
import { openModel, openWorkload } from '../../dist/compress/data/open-workload.js';
import { settingsOf } from '../../dist/compress/options.js';
import { NARROWING } from '../../dist/compress/techniques/narrowing.js';
import { captureWarnings, expectClose, scratch } from '../helpers.js';
import { answersOf, modelFor, plain, TEXTS } from './texts.js';

const WIDE = { hidden_size: 192, num_attention_heads: 3, num_hidden_layers: 2 };

test.each(['BertModel', 'BertForSequenceClassification', 'BertForTokenClassification'])(
  '%s, narrowed twice, stays near the original, reopens and is served',
  async (architecture) => {
    captureWarnings();
    const folder = modelFor(architecture, WIDE);
    const settings = settingsOf({ model: folder, data: plain(), outputDir: scratch(), time: 2 });
    const { model: original, task } = await openModel(settings);
    const workload = await openWorkload(original, task, settings, undefined);
    let model = original;
    for (const hiddenSize of [160, 128]) {
      const proposal = await NARROWING.propose({ model }, { workload, saving: 0.17 });
      expect(proposal.move).toEqual({ hiddenSize });
      model = proposal.model;
    }

    const tokenizer = data.Tokenizer.fromPretrained(folder);
    const inputs = tokenizer.pad(await Promise.all(TEXTS.slice(0, 64).map((text) => tokenizer.encode(text))));
    const resultOf = (own) => noGrad(() => Object.values(own.forward(inputs)).at(-1));
    const [wanted, found] = [original, model].map(resultOf);
    expect(found.shape).toEqual(wanted.shape);
    const spread = wanted.sub(wanted.mean(0)).square().mean().item();
    expect(found.sub(wanted).square().mean().item()).toBeLessThan(0.3 * spread);

    const checkpoint = scratch();
    saveCheckpoint(model, checkpoint);
    expectClose(resultOf(models.fromPretrained(checkpoint)), found, 1e-5);
    const outputDir = path.join(scratch(), 'served');
    expect((await exportRuntime(model, inputs, { outputDir })).maxError).toBeLessThan(1e-4);
    expect(await answersOf(checkpoint, TEXTS[0])).toEqual(await answersOf(outputDir, TEXTS[0]));
  },
);
