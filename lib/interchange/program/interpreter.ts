// Runs TorchScript graphs through the same door as any other model, calling children by their
// `forward`. So hooks, quantization and graph capture need to know nothing of TorchScript.
import { InputError } from '../../common/errors.js';
import { toList } from '../../common/objects.js';
import { Module } from '../../nn/module.js';
import { type invoke, resolveOperator } from '../../tensor/dispatch.js';
import { builtinFor } from './builtins.js';
import { runOperator } from './expansions.js';
import type { Block, ScriptNode } from './program.js';

/** What a program reaches its modules through. */
export interface Host {
  getAttribute(owner: unknown, name: string): unknown;
  setAttribute(owner: unknown, name: string, value: unknown): void;
  callMethod(owner: Module, name: string, args: unknown[]): unknown;
  /** In place of calling libtorch. */
  invoke?: typeof invoke;
}

type Frame = unknown[];

function callOperator(node: ScriptNode, args: unknown[], host: Host): unknown[] {
  if (node.overload === undefined) {
    throw new InputError(`${node.kind} is not supported. Trace the model instead of scripting it.`);
  }
  const name = `${node.kind}.${node.overload}`;
  const { parameters, returns } = resolveOperator(name);
  // JavaScript's 2.0 is 2, but a float scalar turns an integer tensor into a float one.
  const marked = args.map((arg, index) =>
    node.types[index] === 'float' && parameters[index]?.type.startsWith('Scalar') ? { float: arg } : arg,
  );
  const result = (host.invoke ?? runOperator)(name, marked);
  return returns.length > 1 ? [...toList(result)] : [result];
}

function runNode(node: ScriptNode, args: unknown[], frame: Frame, host: Host): unknown[] {
  const [first, ...rest] = args;
  switch (node.kind) {
    case 'prim::Constant':
      return [Array.isArray(node.value) ? node.value.slice() : (node.value ?? null)];
    case 'prim::GetAttr':
      return [host.getAttribute(first, String(node.value))];
    case 'prim::SetAttr':
      return [host.setAttribute(first, String(node.value), rest[0])];
    case 'prim::CallMethod':
      if (first instanceof Module) return [host.callMethod(first, String(node.value), rest)];
      if (node.blocks.length > 0) return runBlock(node.blocks[0], args, host);
      throw new InputError(
        'methods of C++ classes are not supported. Save the model before quantizing or optimizing it.',
      );
    case 'prim::CallFunction':
      return runBlock(node.blocks[0], rest, host);
    case 'prim::If':
      return runBlock(node.blocks[first ? 0 : 1], [], host, frame);
    case 'prim::Loop': {
      let [goesOn, ...carried] = rest;
      for (let index = 0; goesOn && index < Number(first); index++) {
        [goesOn, ...carried] = runBlock(node.blocks[0], [index, ...carried], host, frame);
      }
      return carried;
    }
    case 'prim::ListUnpack':
    case 'prim::TupleUnpack': {
      const items = [...toList(first)];
      if (items.length === node.outputs.length) return items;
      throw new InputError(`expected ${node.outputs.length} values to unpack, but got ${items.length}.`);
    }
    default: {
      const builtin = builtinFor(node);
      return builtin ? [builtin(node, ...args)] : callOperator(node, args, host);
    }
  }
}

/** Runs a block, and returns its outputs. `frame` holds the values of the blocks around it. */
export function runBlock(block: Block, inputs: unknown[], host: Host, frame: Frame = []): unknown[] {
  for (const [index, id] of block.inputs.entries()) frame[id] = inputs[index];
  for (const node of block.nodes) {
    const results = runNode(
      node,
      node.inputs.map((id) => frame[id]),
      frame,
      host,
    );
    for (const [index, id] of node.outputs.entries()) frame[id] = results[index];
  }
  return block.outputs.map((id) => frame[id]);
}
