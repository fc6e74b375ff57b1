import { models } from 'sparsetorch';
import { expect, test } from 'vitest';
import { expectClose, fixture, wave } from '../helpers.js';

test.each(Object.entries(fixture('decoders')))(
  '%s matches transformers',
  (_, { config, names, ids, logits, perplexity, generated }) => {
    const model = new models.CausalLM(config).eval();
    expect(
      model
        .namedParameters()
        .map(([name]) => name)
        .sort(),
    ).toEqual(names);
    for (const [name, parameter] of model.namedParameters()) {
      const phase = Buffer.from(name).reduce((a, b) => a + b);
      // GPT-2's files hold these as [inputs, outputs].
      const stored = /\.c_\w+\.weight$/.test(name) ? parameter.detach().t() : parameter.detach();
      stored.copy_(
        wave(stored.shape, phase)
          .mul(0.4)
          .add(Number(name.endsWith('norm.weight'))),
      );
    }
    expectClose(model.forward(ids).logits.slice(2, 0, 5), logits, 1e-4);
    expect(model.perplexity(ids.tolist()) / perplexity).toBeCloseTo(1, 4);
    expect(model.generate(ids.tolist()[0], { maxNewTokens: 5 })).toEqual(generated);
  },
);
