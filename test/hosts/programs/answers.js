// What every host is asked. It uses nothing that one of them lacks.

/** A picture with no file, as a canvas would give it. */
function stripes(width, height) {
  const data = new Uint8ClampedArray(width * height * 4);
  for (let at = 0; at < data.length; at++)
    data[at] = at % 4 === 3 ? 255 : (at % 4) * 40 + (((at >> 2) % width) % 16) * 9;
  return { data, width, height };
}

/** `sourceOf(name)` gives the options that say where a case's model is. */
export async function answersOf({ Pipeline }, cases, sourceOf) {
  const answers = {};
  const backends = new Set();
  for (const { name, task, inputs } of cases) {
    const pipeline = await Pipeline.create({ task, ...sourceOf(name) });
    const results = await pipeline.predict(inputs ?? [stripes(64, 48)]);
    answers[name] = results.map((result) => (ArrayBuffer.isView(result) ? [...result] : result));
    backends.add(pipeline.backend);
    await pipeline.close();
  }
  return { backend: [...backends].join(), answers };
}
