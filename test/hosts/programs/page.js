// For a browser. It posts its answers, with the workers that it started and what was warned of or refused.
import * as runtime from 'sparsetorch-runtime';
import { answersOf } from './answers.js';

async function answer() {
  const cases = await (await fetch('cases/cases.json')).json();
  return answersOf(runtime, cases, (name) => ({ modelPath: `cases/${name}.safetensors` }));
}

const problems = [];
const workers = [];
console.warn = (message) => problems.push(message);
globalThis.addEventListener('securitypolicyviolation', ({ blockedURI }) =>
  problems.push(`refused ${blockedURI}`),
);
globalThis.Worker &&= class extends globalThis.Worker {
  constructor(script) {
    super(script);
    workers.push(new URL(script).protocol);
    globalThis.workerCount = workers.length;
  }
};
globalThis.runtime = runtime;
answer()
  .catch((error) => ({ error: String(error) }))
  .then((result) => {
    const body = JSON.stringify({ ...result, problems, workers: [...new Set(workers)] });
    return fetch('/result', { method: 'POST', body });
  });
