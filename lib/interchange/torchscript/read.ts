import { isPlainObject } from '../../common/objects.js';
import { joinName } from '../../nn/names.js';
import { Buffer, Parameter } from '../../nn/parameter.js';
import { native, type NativeScript } from '../../tensor/native.js';
import { Tensor } from '../../tensor/tensor.js';
import { asOwnLayer } from '../program/layers.js';
import { type Constant, nodesOf, revive, type ScriptDescription } from '../program/program.js';
import { Program, ScriptModule } from '../program/script-module.js';
import { Survey } from './survey.js';

/** A class, so that copies of a model share it. */
export class Origin {
  /** By name: each module in libtorch, and the tensors that it has. */
  readonly modules: Map<string, { script: NativeScript; tensors: string[] }> = new Map();
  /** The `training` arguments that are constants, and whether any graph asks for the mode instead. */
  readonly fixedModes: Set<boolean> = new Set();
  readsMode: boolean = false;
  isFrozen: boolean = false;
  /** The name of the layer with the last product. */
  head: string | undefined;
  /** For each input that holds ids, how many there are. */
  idCounts: ReadonlyMap<number, number> = new Map();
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

function noteUses(root: ScriptModule, origin: Origin): void {
  const { weights, last, idCounts } = new Survey(root);
  origin.idCounts = idCounts;
  for (const [name, module] of root.namedModules()) {
    for (const [key, parameter] of module.namedParameters({ recurse: false })) {
      const use = weights.get(parameter);
      if (use && module instanceof ScriptModule) module.weightUses[key] = use;
      if (parameter === last && key === 'weight') origin.head = name;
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

  const sharedIn = (value: Constant): Tensor | undefined => {
    const found = isPlainObject(value) && 'identity' in value ? shared.get(value.identity) : undefined;
    // The handle that came with it must not leak.
    if (found) (revive(value) as Tensor).dispose();
    return found;
  };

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
      // A recurrent layer lists its parameters a second time.
      if (Array.isArray(value)) return value.map((item) => sharedIn(item) ?? revive(item));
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
  const model = read(root, '', (program) => createRoot(program, origin));
  noteUses(model, origin);
  return model;
}
