// Prints the outputs of each runtime folder for the inputs that lie in it, and the loops that ran.
// The first argument is the runtime to import.
import fs from 'node:fs';
import path from 'node:path';

const [runtime, ...folders] = process.argv.slice(2);
const { Model } = await import(runtime);
const results = [];
for (const folder of folders) {
  const model = await Model.load(folder);
  const [{ data }] = Object.values(
    await model.run(JSON.parse(fs.readFileSync(path.join(folder, 'inputs.json')))),
  );
  results.push({ instructionSet: model.instructionSet, values: [...data] });
  await model.close();
}
console.log(JSON.stringify(results));
