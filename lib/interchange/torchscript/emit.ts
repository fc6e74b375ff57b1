// Writes a captured graph as TorchScript source: one method for each call of each module.
import { product } from '../../common/numbers.js';
import { isPlainObject, present } from '../../common/objects.js';
import { argumentOf, inputOf } from '../../graph/editor.js';
import {
  type Argument,
  CaptureError,
  describeScope,
  type Graph,
  type Node,
  outputsOf,
  type Structure,
  Value,
  Varying,
} from '../../graph/graph.js';
import { SizeSolver } from '../../graph/sizes.js';
import type { Inputs } from '../../nn/inputs.js';
import { joinName, splitName } from '../../nn/names.js';
import { dtypeCode } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';

/** The source of a traced model. */
export interface Emitted {
  /** Children's come before their callers'. */
  methods: { module: string; source: string }[];
  /** Tensors that are no parameter or buffer, by the names that the source gives them. */
  constants: Map<string, Tensor>;
}

/** One line of a method, with the values that it reads and writes. */
interface Statement {
  scope: string;
  reads: Value[];
  writes: Value[];
  text(name: (value: Value) => string): string;
}

function literal(value: number | bigint | boolean | string | null, type: string): string {
  if (value === null) return 'None';
  if (typeof value === 'boolean') return value ? 'True' : 'False';
  if (typeof value === 'string') {
    return type.startsWith('Device') ? `torch.device(${JSON.stringify(value)})` : JSON.stringify(value);
  }
  if (typeof value === 'number' && !Number.isFinite(value)) {
    return `float("${String(value).replace('Infinity', 'inf').toLowerCase()}")`;
  }
  return typeof value === 'number' && (type.startsWith('float') || !Number.isSafeInteger(value))
    ? value.toExponential(17)
    : String(value);
}

function statementFor(node: Node, solver: SizeSolver, place: number): Statement {
  const reads: Value[] = [];
  type Text = Statement['text'];
  const declarations: Text[] = [];
  const render = (arg: Argument, type: string): Text => {
    if (arg instanceof Value) {
      reads.push(arg);
      return (name) => name(arg);
    }
    if (Array.isArray(arg)) {
      const items = arg.map((item) => render(item, type));
      const list: Text = (name) => `[${items.map((item) => item(name)).join(', ')}]`;
      const itemType = type.startsWith('Tensor?')
        ? 'Optional[Tensor]'
        : type.replace(/\[.*/, '').replace('SymInt', 'int');
      // The type of an empty list, or of one with gaps, cannot be told from its items.
      const needsType = items.length === 0 || type.startsWith('Tensor?');
      if (!needsType) return list;
      const variable = `list${place}_${declarations.length}`;
      declarations.push((name) => `${variable}: List[${itemType}] = ${list(name)}`);
      return () => variable;
    }
    if (!(arg instanceof Varying)) return () => literal(arg, type);
    const { axes, factor, offset, most } = solver.solve(arg, node);
    reads.push(...axes.map(({ value }) => value));
    return (name) => {
      const lengths = axes.map(({ value, axis }) => `${name(value)}.size(${axis})`);
      const scaled = [...lengths, ...(factor === 1 ? [] : [factor])].join(' * ');
      const size = offset === 0 ? scaled : `${scaled} + ${offset}`;
      return most === undefined ? size : `min(${size}, ${most})`;
    };
  };
  const { kind, operator, outputs } = node;
  const args = operator.parameters.map(({ type }, index) => {
    const given = node.args[index];
    // Our operators take one number for a list of one.
    return render(
      /^(Sym)?[iI]nt\[\]/.test(type) && !Array.isArray(given) && given !== null && !/conv|pool/.test(kind)
        ? [given]
        : given,
      type,
    );
  });

  const expression: Text = (name) => {
    const texts = args.map((arg) => arg(name));
    if (kind === 'NumToTensor') {
      return `torch.scalar_tensor(${texts[0]}, dtype=${dtypeCode(outputs[0].dtype)})`;
    }
    if (kind === 'fake_quantize') return fakeQuantize(node, texts);
    if (operator.name.startsWith('sparsetorch::')) throw unsupported(node);
    if (operator.returnsSelf) texts[0] = `torch.clone(${texts[0]})`;
    const named = texts.map((text, index) =>
      index === 0 ? text : `${operator.parameters[index].name}=${text}`,
    );
    const [, namespace = 'aten', own] = present(/^(?:(\w+)::)?([^.]*)/.exec(operator.name));
    return `${namespace === 'aten' ? 'torch' : namespace}.${own}(${named.join(', ')})`;
  };
  const unpacks = operator.returns.length > 1 || operator.returns[0].type.includes('[]');
  for (const output of outputs) solver.add(output);
  return {
    scope: node.scope,
    reads,
    writes: outputs,
    text(name) {
      const assignment = `${outputs.map(name).join(', ')}${unpacks ? ',' : ''} = ${expression(name)}`;
      return [...declarations.map((declaration) => declaration(name)), assignment].join('\n  ');
    },
  };
}

function unsupported({ scope }: Node): CaptureError {
  return new CaptureError(
    `TorchScript has static integer quantization by tensor or channel only, but ${describeScope(scope)} uses another kind. Export it to ONNX.`,
  );
}

function fakeQuantize(node: Node, [x, scale, zeroPoint]: string[]): string {
  const input = inputOf(node);
  const count = product(argumentOf<Value>(node, 'scale').shapes[0]);
  const qmin = argumentOf<number>(node, 'qmin');
  const qmax = argumentOf<number>(node, 'qmax');
  const mantissaBits = argumentOf<number>(node, 'mantissa_bits');
  if (mantissaBits > 0 || (count > 1 && count !== input.dims[0])) throw unsupported(node);
  const qparams = `${x}, torch.flatten(${scale}), torch.to(torch.flatten(${zeroPoint}), ${dtypeCode('int32')})`;
  return count > 1
    ? `torch.fake_quantize_per_channel_affine(${qparams}, 0, ${qmin}, ${qmax})`
    : `torch.fake_quantize_per_tensor_affine(${qparams}, ${qmin}, ${qmax})`;
}

function isWithin(name: string, scope: string): boolean {
  return scope === '' || name === scope || name.startsWith(`${scope}.`);
}

function attribute(name: string, scope: string): string {
  return (scope === '' ? name : name.slice(scope.length + 1))
    .split('.')
    .reduce((owner, key) => `getattr(${owner}, ${JSON.stringify(key)})`, 'self');
}

function structureText(structure: Structure<Value>, name: (value: Value) => string): string {
  if (structure instanceof Value) return name(structure);
  if (structure === null) return 'None';
  if (Array.isArray(structure)) {
    return `(${structure.map((item) => `${structureText(item, name)},`).join(' ')})`;
  }
  return `{${Object.entries(structure)
    .map(([key, item]) => `${JSON.stringify(key)}: ${structureText(item, name)}`)
    .join(', ')}}`;
}

/** The TorchScript for a graph that was captured on `sample`. */
export function emitScript(graph: Graph, sample: Inputs): Emitted {
  const emitted: Emitted = { methods: [], constants: new Map() };
  const solver = new SizeSolver();
  for (const input of graph.inputs) solver.add(input);
  const statements = graph.nodes.map((node, place) => statementFor(node, solver, place));
  const results = outputsOf(graph).map(([, value]) => value);
  const lastRead = new Map<Value, number>();
  [...statements, { scope: '', reads: results }].forEach(({ scope, reads }, index) => {
    for (const value of reads) {
      lastRead.set(value, index);
      if (value.constant && !value.name) {
        value.name = joinName(scope, `constant_${emitted.constants.size}`);
        emitted.constants.set(value.name, value.constant);
      }
    }
  });

  const variables = new Map<Value, string>();
  const isOwn = (value: Value, scope: string): boolean =>
    value.constant !== undefined && isWithin(splitName(value.name ?? '')[0], scope);
  const namer =
    (scope: string) =>
    (value: Value): string => {
      if (isOwn(value, scope)) return attribute(present(value.name), scope);
      if (!variables.has(value)) variables.set(value, `x${variables.size}`);
      return present(variables.get(value));
    };
  const define = (module: string, parameters: string[], lines: string[]): string => {
    const method = `forward${emitted.methods.filter((other) => other.module === module).length || ''}`;
    emitted.methods.push({
      module,
      source: `def ${method}(${['self', ...parameters].join(', ')}):\n${lines.map((line) => `  ${line}\n`).join('')}`,
    });
    return method;
  };

  /** The lines for statements `begin` to `end`, which all lie within `scope`. */
  const body = (scope: string, begin: number, end: number): string[] => {
    const lines: string[] = [];
    const name = namer(scope);
    for (let at = begin; at < end;) {
      if (statements[at].scope === scope) {
        lines.push(statements[at++].text(name));
        continue;
      }
      const child = statements[at].scope
        .split('.')
        .slice(0, scope === '' ? 1 : scope.split('.').length + 1)
        .join('.');
      const first = at;
      while (at < end && isWithin(statements[at].scope, child)) at++;
      const inner = statements.slice(first, at);
      const written = inner.flatMap(({ writes }) => writes);
      const inputs = [...new Set(inner.flatMap(({ reads }) => reads))].filter(
        (value) => !written.includes(value) && !isOwn(value, child),
      );
      const outputs = written
        .filter((value) => (lastRead.get(value) ?? 0) >= at)
        .map(name)
        .join(', ');
      const method = define(child, inputs.map(namer(child)), [
        ...body(child, first, at),
        `return ${outputs}`,
      ]);
      lines.push(`${outputs} = ${attribute(child, scope)}.${method}(${inputs.map(name).join(', ')})`);
    }
    return lines;
  };

  const name = namer('');
  const keys = isPlainObject(sample) ? Object.keys(sample) : undefined;
  const unpacked =
    keys?.map((key, index) => `${name(graph.inputs[index])} = inputs[${JSON.stringify(key)}]`) ?? [];
  define('', keys ? ['inputs: Dict[str, Tensor]'] : graph.inputs.map(name), [
    ...unpacked,
    ...body('', 0, statements.length),
    `return ${structureText(graph.outputs, name)}`,
  ]);
  return emitted;
}
