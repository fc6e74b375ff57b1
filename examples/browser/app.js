// Classifies and searches as you type. With a bundler, import from 'sparsetorch-runtime' instead.
import { Pipeline } from './runtime/web.js';

const SHOWN = 5;
const input = document.getElementById('message');

const megabytes = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;
const dot = (a, b) => a.reduce((sum, value, at) => sum + value * b[at], 0);
const best = (rows) => rows.sort((a, b) => b.score - a.score).slice(0, SHOWN);

function itemOf({ text, score }) {
  const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
  const item = element('li');
  item.append(
    element('span', { textContent: text }),
    element('meter', { value: score }),
    element('span', { textContent: score.toFixed(2) }),
  );
  return item;
}

/** Opens a model, and keeps one list up to date. `prepare` gives the function from a text to its rows. */
async function follow(name, modelPath, prepare) {
  const list = document.getElementById(name);
  const say = (text) => (document.getElementById(`${name}-status`).textContent = text);
  let size = '';
  const onProgress = ({ loaded }) => {
    size = megabytes(loaded);
    say(`Downloading the model: ${size}`);
  };
  let rowsFor;
  let latest;

  async function update() {
    // A key that was pressed since makes this answer useless.
    latest?.abort();
    latest = new AbortController();
    const { signal } = latest;
    const start = performance.now();
    try {
      const rows = input.value.trim() ? await rowsFor(input.value, signal) : [];
      list.replaceChildren(...rows.map(itemOf));
      say(`A model of ${size} answered in ${(performance.now() - start).toFixed(1)} ms.`);
    } catch (error) {
      if (!signal.aborted) say(error.message);
    }
  }

  try {
    rowsFor = await prepare(await Pipeline.create({ modelPath, onProgress }), say);
    input.addEventListener('input', update);
    await update();
  } catch (error) {
    say(error.message);
  }
}

follow('intents', 'intents.safetensors', (classifier) => async (message, signal) => {
  const { scores } = await classifier.predict(message, { signal });
  return best(Object.entries(scores).map(([label, score]) => ({ text: label.replaceAll('_', ' '), score })));
});

follow('similar', 'embedder.safetensors', async (embedder, say) => {
  const texts = (await (await fetch('messages.txt')).text()).trim().split('\n');
  say(`Reading ${texts.length} messages…`);
  const vectors = await embedder.predict(texts);
  return async (message, signal) => {
    const query = await embedder.predict(message, { signal });
    return best(texts.map((text, at) => ({ text, score: dot(query, vectors[at]) })));
  };
});
