// One whole job in a process of its own, so that its peak memory counts. peers/oneshot.py is its twin.
import fs from 'node:fs';
import { oneshot, zeros } from 'sparsetorch';

const [model, recipe, tokens, outputDir] = process.argv.slice(2);
const dataset = JSON.parse(fs.readFileSync(tokens, 'utf8')) as number[][];
// This loads libtorch, as the peer's imports do before its clock starts.
zeros([1]);
const start = performance.now();
await oneshot({ model, recipe, dataset, outputDir });
// Linux's maxRSS can start from the parent's, and this figure cannot.
const peak = /VmHWM:\s*(\d+)/.exec(fs.readFileSync('/proc/self/status', 'utf8'));
console.log(JSON.stringify({ seconds: (performance.now() - start) / 1000, kilobytes: Number(peak?.[1]) }));
