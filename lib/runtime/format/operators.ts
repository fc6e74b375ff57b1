// All that a program may name. The engine's enums and checks are generated from this table, as it is built.

/** Of runtime.safetensors. docs/runtime-format.md specifies it. */
export const RUNTIME_FORMAT_VERSION = 3;

/** What a step of one kind takes: how many earlier steps, and which keys beside `COMMON_KEYS`. */
interface Operator {
  inputs: readonly [least: number, most: number];
  keys: readonly string[];
}

/** The keys that every step may have. */
export const COMMON_KEYS = ['op', 'name', 'inputs', 'post_ops'];

/** Every kind of step. */
export const OPERATORS = {
  input: { inputs: [0, 0], keys: ['shape', 'features_first'] },
  lookup: { inputs: [0, 0], keys: ['index', 'weight', 'scales', 'mask', 'codebook'] },
  neighbours: { inputs: [1, 1], keys: ['reach'] },
  linear: { inputs: [1, 1], keys: ['weight', 'mask', 'scales', 'bias', 'window', 'quantizer'] },
  depthwise: { inputs: [1, 1], keys: ['weight', 'bias', 'window'] },
  max_pool: { inputs: [1, 1], keys: ['window'] },
  norm: { inputs: [1, 1], keys: ['weight', 'bias', 'epsilon', 'heads', 'rms'] },
  attention: {
    inputs: [3, 4],
    keys: [
      'heads',
      'scale',
      'fill',
      'causal',
      'reach',
      'quantizer',
      'operand_quantizers',
      'bias',
      'buckets',
      'bucket_keys',
      'bucket_queries',
    ],
  },
  pool: { inputs: [1, 1], keys: ['pooling'] },
  map: { inputs: [1, 1], keys: [] },
  concat: { inputs: [1, 1024], keys: [] },
  prefix: { inputs: [1, 1], keys: ['weight'] },
  flatten: { inputs: [1, 1], keys: ['features_first'] },
  angles: { inputs: [0, 0], keys: ['weight'] },
  rotary: { inputs: [2, 2], keys: ['heads'] },
  softmax: { inputs: [1, 1], keys: [] },
  log_softmax: { inputs: [1, 1], keys: [] },
} as const satisfies Record<string, Operator>;

/** What a step can do to each of its results while they are in registers. */
export const POST_OPS = [
  'add',
  'multiply',
  'affine',
  'clamp',
  'quantize',
  'leaky_relu',
  'gelu',
  'gelu_tanh',
  'silu',
  'tanh',
  'sigmoid',
  'hardswish',
] as const;

/** How an item's rows become one. `root_mean` divides their sum by the root of their number. */
export const POOLINGS = ['first', 'last', 'mean', 'max', 'root_mean', 'weighted_mean'] as const;

/** What a lookup finds its rows by. */
export const INDEXES = ['input_ids', 'token_type_ids', 'positions'] as const;

/** How a tensor's bytes are read, and the safetensors type that each way is stored as. */
export const ENCODINGS = {
  float32: 'F32',
  int8: 'I8',
  int6: 'U8',
  int4: 'U8',
  bits: 'U8',
  int4_layer: 'U8',
  codes: 'U8',
} as const;

/** The feature of a file in which several steps name one tensor. */
export const SHARED_TENSORS = 'steps:shared-tensors';

/** The names by which a file requires each of the above. */
export const ENGINE_FEATURES: readonly string[] = [
  ...Object.keys(OPERATORS).map((name) => `op:${name}`),
  ...POST_OPS.map((name) => `post_op:${name}`),
  ...POOLINGS.map((name) => `pooling:${name}`),
  ...Object.keys(ENCODINGS).map((name) => `encoding:${name}`),
  SHARED_TENSORS,
];

/** The parts that a tokenizer may have, by their types in tokenizer.json. */
export const TOKENIZER_PARTS = {
  models: ['WordPiece', 'Unigram', 'BPE'],
  normalizers: [
    'BertNormalizer',
    'Lowercase',
    'NFC',
    'NFD',
    'NFKC',
    'NFKD',
    'Precompiled',
    'Prepend',
    'Replace',
    'Strip',
    'StripAccents',
  ],
  preTokenizers: [
    'BertPreTokenizer',
    'ByteLevel',
    'Digits',
    'Metaspace',
    'Punctuation',
    'Split',
    'Whitespace',
    'WhitespaceSplit',
  ],
  decoders: ['ByteFallback', 'ByteLevel', 'Fuse', 'Metaspace', 'Replace', 'Strip', 'WordPiece'],
} as const;

/** The types of one kind of part. */
export type TokenizerPart<Kind extends keyof typeof TOKENIZER_PARTS> = (typeof TOKENIZER_PARTS)[Kind][number];
