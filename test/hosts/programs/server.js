// For Node, Bun and Deno. Takes the folder of the cases, and perhaps a backend.
import fs from 'node:fs';
import path from 'node:path';
import * as runtime from 'sparsetorch-runtime';
import { answersOf } from './answers.js';

const [folder, backend] = process.argv.slice(2);
const cases = JSON.parse(fs.readFileSync(path.join(folder, 'cases.json'), 'utf8'));
const sourceOf = (name) => ({ modelPath: path.join(folder, `${name}.safetensors`), backend });
answersOf(runtime, cases, sourceOf).then((result) => console.log(JSON.stringify(result)));
