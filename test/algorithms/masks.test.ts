import fc from 'fast-check';
import { pruning, randn, tensor } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { INSTRUCTION_SETS, instructionSets, program, seeded } from '../helpers.js';

const { loadMaskCreator, sparsityOf, PruningScheduler } = pruning;
const maskOf = (type, rows, sparsity, options = undefined) =>
  loadMaskCreator(type, options).createSparsityMask(tensor(rows), sparsity).to('uint8').tolist();

test('an unstructured mask prunes the least magnitudes, the first of equals, and exactly so many', () => {
  const value = fc.oneof(fc.float({ noNaN: true }), fc.constantFrom(0, -0, 1, -1));
  const property = fc.property(
    fc.array(value, { minLength: 1, maxLength: 300, size: 'max' }),
    fc.nat(),
    (values, pick) => {
      const count = pick % (values.length + 1);
      const order = [...values.keys()].sort((a, b) => Math.abs(values[a]) - Math.abs(values[b]) || a - b);
      expect(maskOf('unstructured', values, count / values.length)).toEqual(
        values.map((_, index) => Number(order.indexOf(index) >= count)),
      );
    },
  );
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test('every instruction set gives what the composite kernels give', async () => {
  const composite = await program('kernels.js', [], { SPARSETORCH_KERNELS: 'composite' });
  const names = new Set([composite.kernels]);
  // VNNI changes the compiled layers alone.
  for (const set of (await instructionSets()).filter((name) => name !== 'vnni')) {
    const tuned = await program('kernels.js', [], INSTRUCTION_SETS[set]);
    expect(tuned.digests).toEqual(composite.digests);
    expect(names.has(tuned.kernels)).toBe(false);
    names.add(tuned.kernels);
  }
});

describe('structured masks', () => {
  const rows = [
    [1, -1, 1, 1, 9, 0, 0, 0],
    [2, 2, -3, 4, 1, 2, 3, -5],
  ];

  test.each([
    ['filter', ['00000000', '11111111']],
    ['channel', ['00111001', '00111001']],
    ['block4', ['00000000', '11111111']],
    [
      [2, 2],
      ['00111100', '00111100'],
    ],
    [
      [-1, 4],
      ['00001111', '00001111'],
    ],
    ['2:4', ['00111001', '00110011']],
    ['tensorrt', ['00111001', '00110011']],
  ])('%j at 50%%', (type, expected) => {
    expect(maskOf(type, rows, 0.5).map((row) => row.join(''))).toEqual(expected);
  });

  test.each([
    ['mean', [0, 1, 1]],
    ['max', [1, 0, 1]],
    ['min', [1, 1, 0]],
    ['l2', [0, 1, 1]],
  ])('groups score by %s', (groupingFnName, expected) => {
    expect(
      maskOf(
        'filter',
        [
          [1, 3],
          [2.5, -2.5],
          [0, 9],
        ],
        1 / 3,
        { groupingFnName },
      ).map(([keep]) => keep),
    ).toEqual(expected);
  });

  test('convolutions group along their inputs', () => {
    const weight = seeded(() => randn([6, 8, 3, 3]));
    const keptOfFour = (type, sparsity) =>
      new Set(loadMaskCreator(type).createSparsityMask(weight, sparsity).reshape(6, 2, 4, 9).sum(2).data());
    expect([keptOfFour('block4', 0.5), keptOfFour([1, 4], 0.5), keptOfFour('1:4', 0.75)]).toEqual([
      new Set([0n, 4n]),
      new Set([0n, 4n]),
      new Set([1n]),
    ]);
  });

  test("block4's last block may be short", () => {
    expect(maskOf('block4', [[2, 2, 2, 2, 3, 3]], 0.5)).toEqual([[0, 0, 0, 0, 1, 1]]);
  });

  test('N:M on its way prunes only what it would prune in the end', () => {
    expect(maskOf('2:4', [[1, 2, 3, 4, 50, 60, 70, 80]], 0.375)).toEqual([[0, 0, 1, 1, 0, 1, 1, 1]]);
  });

  test('global sparsity has one threshold', () => {
    const masks = loadMaskCreator('unstructured').createSparsityMasks(
      [tensor([1, 2, 9]), tensor([[3, 8, 7]])],
      0.5,
      { globalSparsity: true },
    );
    expect(masks.map((mask) => sparsityOf(mask))).toEqual([2 / 3, 1 / 3]);
  });

  test.each([
    [[1, 3], 0.5, 'does not divide'],
    ['2:4', 0.9, 'means a sparsity of 0.5'],
    ['block5', 0.5, "Did you mean 'block4'?"],
    ['filter', 1.5, 'from 0 to 1'],
  ])('%j at %d is refused', (type, sparsity, message) =>
    expect(() => maskOf(type, rows, sparsity)).toThrow(message),
  );
});

test('PruningScheduler prunes at its start, period and end, and its config round-trips', () => {
  const original = new PruningScheduler({
    initSparsity: 0.2,
    finalSparsity: 0.8,
    startStep: 2,
    endStep: 12,
    updateFrequencySteps: 4,
    interFunc: 'linear',
  });
  const scheduler = PruningScheduler.fromConfig(JSON.parse(JSON.stringify(original.getConfig())));
  expect([...Array(20).keys()].filter((step) => scheduler.shouldPrune(step))).toEqual([2, 6, 10, 12]);
  expect([0, 2, 7, 99].map((step) => scheduler.targetSparsity(step))).toEqual([
    0,
    0.2,
    expect.closeTo(0.5),
    0.8,
  ]);
});
