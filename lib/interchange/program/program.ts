// A TorchScript module as the addon describes it.
import { InputError } from '../../common/errors.js';
import type { Handle, NativeScript } from '../../tensor/native.js';
import { Tensor } from '../../tensor/tensor.js';

/** A value in a program's file. */
export type Constant =
  | null
  | boolean
  | number
  | string
  | Constant[]
  | { tensor: Handle; identity: string }
  | { dict: [Constant, Constant][] }
  | { module: NativeScript }
  | { unsupported: string };

/** One instruction. */
export interface ScriptNode {
  /** Such as `aten::add` or `prim::If`. */
  kind: string;
  overload?: string;
  /** Values are numbered within their graph. */
  inputs: number[];
  outputs: number[];
  /** The inputs', as Python annotations. */
  types: string[];
  /** A constant, an attribute's or method's name, or the types of an `isinstance`. */
  value?: unknown;
  /** Branches, a loop's body, or the function that is called. */
  blocks: Block[];
}

/** A run of instructions, with the numbers of its parameters and results. */
export interface Block {
  inputs: number[];
  nodes: ScriptNode[];
  outputs: number[];
}

/** A method's code and signature. */
export interface Method {
  body: Block;
  /** `self` comes first. */
  parameters: { name: string; type: string; fallback?: unknown }[];
}

/** One module, without its children's code. */
export interface ScriptDescription {
  className: string;
  attributes: { name: string; role: 'parameter' | 'buffer' | 'other'; value: Constant }[];
  methods: Record<string, Method>;
}

/** A constant as a JavaScript value or a tensor. */
export function revive(constant: Constant): unknown {
  if (Array.isArray(constant)) return constant.map(revive);
  if (typeof constant !== 'object' || constant === null) return constant;
  if ('tensor' in constant) return new Tensor(constant.tensor).keep();
  if ('dict' in constant) {
    return Object.fromEntries(constant.dict.map((entry) => entry.map(revive) as [string, unknown]));
  }
  const type = 'unsupported' in constant ? constant.unsupported : 'module';
  throw new InputError(
    `it holds a value of the type ${type}, which is not supported. Save the model before quantizing or optimizing it.`,
  );
}

/** A block's nodes, and those of the blocks inside it. */
export function nodesOf({ nodes }: Block): ScriptNode[] {
  return nodes.flatMap((node) => [node, ...node.blocks.flatMap(nodesOf)]);
}
