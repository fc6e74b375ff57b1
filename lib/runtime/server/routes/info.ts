import { labelsOf } from '../../format/config.js';
import { sentenceSettingsIn } from '../../tasks/sentence-settings.js';
import type { Route } from '../route.js';
import type { ServedModel } from '../served-model.js';
import { VERSION } from '../version.js';

const BATCH_TOKENS = 8192;
const POOLINGS: Partial<Record<string, string>> = { first: 'cls', last: 'last_token' };

function typeOf({ task, runner }: ServedModel): object {
  const config = runner?.config ?? {};
  if (task === 'feature-extraction') {
    const [pooling] = sentenceSettingsIn(config).poolings;
    return { embedding: { pooling: POOLINGS[pooling] ?? pooling } };
  }
  const labels = runner && task !== 'masked-language-modeling' ? labelsOf(config) : [];
  const names = {
    id2label: { ...labels },
    label2id: Object.fromEntries(labels.map((label, id) => [label, id])),
  };
  return task === 'text-ranking' ? { reranker: names } : { classifier: names };
}

/** text-embeddings-inference's, with the task and the limits beside its fields. */
export const INFO: Route = {
  method: 'GET',
  path: '/info',
  summary: 'Describes the first model, and the limits',
  dialect: 'tei',
  answer(_, { models: [model], limits }) {
    const { runner, task, name, internals } = model;
    return {
      model_id: name,
      served_model_name: name,
      model_sha: null,
      model_dtype: 'float32',
      model_type: typeOf(model),
      max_concurrent_requests: Math.min(Number.MAX_SAFE_INTEGER, internals.gate.limits.maxQueue),
      max_input_length: runner?.maxLength ?? 0,
      max_batch_tokens: BATCH_TOKENS,
      max_batch_requests: null,
      max_client_batch_size: limits.maxInputs,
      auto_truncate: true,
      tokenization_workers: 1,
      version: VERSION,
      task,
      max_body_bytes: limits.maxBodyBytes,
    };
  },
};
