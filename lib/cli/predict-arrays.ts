// `predict` for a model that takes arrays of numbers.
import { warn } from '../common/errors.js';
import { readArrays } from '../data/arrays/read-arrays.js';
import type { ArrayOptions } from '../data/arrays/wanted.js';
import { type ArrayModel, inputsWantedBy, itemsOf, outputsOf } from '../inference/array-model.js';
import { splitRowsOf } from '../runtime/tasks/task.js';
import { tensorsIn } from '../tensor/scope.js';
import { report, table } from './output.js';
import { ResultFile } from './result-file.js';

const VALUES_AT_ONCE = 1e6;
const MOST_SHOWN = 8;

/** The first output for one row, flat. */
interface Answer {
  row: number;
  output: number[];
}

function shown({ row, output }: Answer): string[] {
  const values = output.slice(0, MOST_SHOWN).map((value) => Number(value.toPrecision(6)));
  return [String(row), values.join(', ') + (output.length > MOST_SHOWN ? ', ...' : '')];
}

/** Prints or writes the model's first output for each row. A table's rows have their numbers in its file, and an array's count from 0. */
export async function predictArrays(
  model: ArrayModel,
  file: string,
  { outputFile, json, ...options }: ArrayOptions & { outputFile?: string; json?: boolean },
): Promise<void> {
  const { inputs, places, description, notes } = await readArrays(file, inputsWantedBy(model), {
    ...options,
    ignoresLabels: true,
  });
  for (const note of [`${file}: ${description}`, ...notes]) warn(`${note}.`);
  const count = inputs[0].size(0);
  const step = Math.ceil((VALUES_AT_ONCE * count) / inputs[0].numel());
  const answerAll = async (take: (rows: Float32Array[], answers: () => Answer[]) => void): Promise<void> => {
    for (let start = 0; start < count; start += step) {
      const outputs = await outputsOf(model, itemsOf(inputs, start, step));
      const rows = splitRowsOf(
        outputs.to('float32').data() as Float32Array,
        outputs.numel() / outputs.size(0),
      );
      for (const values of tensorsIn(outputs)) values.dispose();
      take(rows, () =>
        rows.map((values, at) => ({ row: places?.[start + at].number ?? start + at, output: [...values] })),
      );
    }
  };
  if (outputFile !== undefined) {
    const output = new ResultFile(outputFile);
    await output.write(() =>
      answerAll((rows, answers) =>
        output.isMatrix ? output.addVectors(rows) : output.addRecords(answers()),
      ),
    );
    return output.report(json);
  }
  const parts: Answer[][] = [];
  await answerAll((_, answers) => {
    parts.push(answers());
  });
  report(json, parts.flat(), () => table([['row', 'output'], ...parts.flat().map(shown)], 2));
}
