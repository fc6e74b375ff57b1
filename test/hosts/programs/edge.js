// For workerd. The models are modules of bytes, in a table that the test writes.
import * as runtime from 'sparsetorch-runtime';
import { answersOf } from './answers.js';
import { models } from './models.js';

export default {
  async fetch(request) {
    return Response.json(await answersOf(runtime, await request.json(), (name) => ({ model: models[name] })));
  },
};
