// The search merges tokens only when that harms less than thinning, so the technique is asked directly.
import { data, exportRuntime, models, noGrad, randn, saveCheckpoint } from 'sparsetorch';
import { expect, test } from 'vitest';
import { openWorkload } from '../../dist/compress/data/open-workload.js';
import { Distiller } from '../../dist/compress/distiller.js';
import { settingsOf } from '../../dist/compress/options.js';
import { blueprintOf, rebuilt } from '../../dist/compress/students/rebuild.js';
import { TOKEN_MERGING } from '../../dist/compress/techniques/token-merging.js';
import { join } from '../../dist/distributed/process-group.js';
import { captureWarnings, expectClose, imageEmbedder, scratch, seeded } from '../helpers.js';

const openAt = (side) => models.fromPretrained(imageEmbedder(side));

test('merged tokens give what a smaller image would, also after training, saving and export', async () => {
  captureWarnings();
  const original = openAt(64);
  const { model, move } = await TOKEN_MERGING.propose({ model: original }, { saving: 0.6 });
  expect(move).toEqual({ patchSize: 16 });

  // Each patch is of one colour, so any way of halving it gives the same.
  const colours = seeded(() => randn([48, 3, 4, 1, 4, 1]));
  const [large, small] = [16, 8].map((side) =>
    colours.expand(-1, -1, -1, side, -1, side).reshape(48, 3, 4 * side, 4 * side),
  );
  const resultOf = (own, images = large) => noGrad(() => own.forward(images));
  expectClose(resultOf(model), resultOf(original, small), 1e-4);

  const dataset = new data.TensorDataset(large, resultOf(original));
  const settings = settingsOf({
    model: original,
    data: dataset,
    outputDir: scratch(),
    time: 2,
    metricName: 'regression',
  });
  const workload = await openWorkload(original, undefined, settings, undefined);
  expect((await new Distiller(workload, join(), 'cpu', 0).distil(model, 0.3)).loss).toBeGreaterThan(0);
  const checkpoint = scratch();
  saveCheckpoint(model, checkpoint);
  expectClose(resultOf(models.fromPretrained(checkpoint)), resultOf(model));
  const shapesOf = (own) => own.namedParameters().map(([name, { shape }]) => [name, shape]);
  expect(shapesOf(rebuilt(original, blueprintOf(model)))).toEqual(shapesOf(model));
  expect((await exportRuntime(model, large, { outputDir: scratch() })).maxError).toBeLessThan(1e-4);
});

test('a grid of four by four is left as it is', () => {
  expect(TOKEN_MERGING.appliesTo({ model: openAt(32) })).toBe(false);
});
