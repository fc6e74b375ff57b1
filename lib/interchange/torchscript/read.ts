import { joinName } from '../../nn/names.js';
import { Buffer, Parameter } from '../../nn/parameter.js';
import { native, type NativeScript } from '../../tensor/native.js';
import { Tensor } from '../../tensor/tensor.js';
import { asOwnLayer } from '../program/layers.js';
import { type Constant, nodesOf, revive, type ScriptDescription } from '../program/program.js';
import { Program, ScriptModule } from '../program/script-module.js';

/** A class, so that copies of a model share it. */
export class Origin {
  /** By name: each module in libtorch, and the tensors that it has. */
  readonly modules: Map<string, { script: NativeScript; tensors: string[] }> = new Map();
  /** The `training` arguments that are constants, and whether any graph asks for the mode instead. */
  readonly fixedModes: Set<boolean> = new Set();
  readsMode: boolean = false;
  isFrozen: boolean = false;
}

/** The position of an operator's `training` argument, or -1. */
function modeArgumentOf(kind: string): number {
  if (kind === 'aten::batch_norm') return 5;
  return /^aten::\w*dropout/.test(kind) ? 2 : -1;
}

function noteModes({ methods }: ScriptDescription, origin: Origin): void {
  for (const { body } of Object.values(methods)) {
    origin.readsMode ||= nodesOf(body).some(
      ({ kind, value }) => kind === 'prim::GetAttr' && value === 'training',
    );
    for (const { kind, inputs } of body.nodes) {
      const mode = inputs[modeArgumentOf(kind)];
      const source = body.nodes.find(({ outputs }) => outputs[0] === mode);
      if (typeof source?.value === 'boolean') origin.fixedModes.add(source.value);
    }
  }
}

/** Builds the tree of a libtorch module, with its root made by `createRoot`. */
export function readScript<Root extends ScriptModule>(
  root: NativeScript,
  createRoot: (program: Program, origin: Origin) => Root,
): Root {
  const origin = new Origin();
  const shared = new Map<string, Tensor>();

  const read = <Made extends ScriptModule>(
    script: NativeScript,
    prefix: string,
    create: (program: Program) => Made,
  ): Made => {
    const description = native().describeScript(script) as ScriptDescription;
    for (const { body, parameters } of Object.values(description.methods)) {
      for (const node of nodesOf(body)) {
        if (node.value !== undefined) node.value = revive(node.value as Constant);
      }
      for (const parameter of parameters) {
        if (parameter.fallback !== undefined) parameter.fallback = revive(parameter.fallback as Constant);
      }
    }
    noteModes(description, origin);
    const module = create(new Program(description.className, description.methods)).eval();
    const tensors: string[] = [];
    origin.modules.set(prefix, { script, tensors });
    if (prefix === '') origin.isFrozen = !description.attributes.some(({ name }) => name === 'training');

    const memberFor = ({ name, role, value }: ScriptDescription['attributes'][number]): unknown => {
      if (typeof value !== 'object' || value === null) return value;
      if ('module' in value) {
        return asOwnLayer(read(value.module, joinName(prefix, name), (program) => new ScriptModule(program)));
      }
      if (!('tensor' in value) || role === 'other') return revive(value);
      tensors.push(name);
      const data = new Tensor(value.tensor);
      const made =
        shared.get(value.identity) ??
        (role === 'parameter' ? new Parameter(data, { requiresGrad: data.requiresGrad }) : new Buffer(data));
      shared.set(value.identity, made);
      return made;
    };
    for (const attribute of description.attributes) {
      module.replaceMember(attribute.name, memberFor(attribute));
    }
    return module;
  };
  return read(root, '', (program) => createRoot(program, origin));
}
