// The parts of a .pt2 archive's JSON that are read, as schema version 8 has them.
import { z } from 'zod';

/** One of several kinds of value, as `{ as_int: 3 }`. */
export type Tagged = Record<string, unknown>;

const tagged = z.record(z.string(), z.unknown());
const size = z.object({
  as_int: z.int().min(0).optional(),
  as_expr: z
    .object({ expr_str: z.string(), hint: z.object({ as_int: z.int().optional() }).nullish() })
    .optional(),
});

const tensorMeta = z.object({
  dtype: z.int(),
  sizes: z.array(size),
  strides: z.array(size),
  storage_offset: size,
  requires_grad: z.boolean(),
});

const node = z.object({
  target: z.string(),
  inputs: z.array(z.object({ name: z.string(), arg: tagged })),
  outputs: z.array(tagged),
  metadata: z.object({ nn_module_stack: z.string().optional() }),
});

/** The model's graph, or a branch of it. */
export const graphSchema = z.object({
  inputs: z.array(tagged),
  outputs: z.array(tagged),
  nodes: z.array(node),
  tensor_values: z.record(z.string(), z.unknown()),
});

const named = z.object({ name: z.string() });
const inputSpec = z.strictObject({
  user_input: z.object({ arg: tagged }).optional(),
  constant_input: z.object({ name: z.string(), value: tagged }).optional(),
  parameter: z.object({ arg: named, parameter_name: z.string() }).optional(),
  buffer: z.object({ arg: named, buffer_name: z.string(), persistent: z.boolean() }).optional(),
  tensor_constant: z.object({ arg: named, tensor_constant_name: z.string() }).optional(),
  custom_obj: z.unknown().optional(),
  token: z.unknown().optional(),
});

const outputSpec = z.object({
  user_output: z.unknown().optional(),
  buffer_mutation: z.object({ buffer_name: z.string() }).optional(),
});

/** models/NAME.json. */
export const programSchema = z.object({
  schema_version: z.object({ major: z.int() }),
  graph_module: z.object({
    graph: graphSchema,
    signature: z.object({ input_specs: z.array(inputSpec), output_specs: z.array(outputSpec) }),
    module_call_graph: z
      .array(z.object({ signature: z.object({ in_spec: z.string(), out_spec: z.string() }).nullish() }))
      .min(1),
  }),
});

/** Where the weights, or the constants, are. */
export const payloadsSchema = z.object({
  config: z.record(
    z.string(),
    z.object({ path_name: z.string(), use_pickle: z.boolean(), tensor_meta: tensorMeta.nullish() }),
  ),
});

/** A tensor's description. */
export const tensorMetaSchema = tensorMeta;

/** How Python values nest. A leaf has no type. */
export interface TreeSpec {
  type: string | null;
  context: string | null;
  children_spec: TreeSpec[];
}

/** A graph as it is read. */
export type ExportedGraph = z.output<typeof graphSchema>;
/** One call in it. */
export type ExportedNode = z.output<typeof node>;
/** A whole program. */
export type ExportedProgram = z.output<typeof programSchema>;
