// Prints the outputs of each runtime folder for the inputs that lie in it, and the loops that ran. It needs no libtorch.
import fs from 'node:fs';
import path from 'node:path';
import { Model } from 'sparsetorch-runtime';

const results = [];
for (const folder of process.argv.slice(2)) {
  const model = await Model.load(folder);
  const [{ data }] = Object.values(
    await model.run(JSON.parse(fs.readFileSync(path.join(folder, 'inputs.json')))),
  );
  results.push({ instructionSet: model.instructionSet, values: [...data] });
  await model.close();
}
console.log(JSON.stringify(results));
