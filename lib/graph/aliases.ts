// A graph has no memory, so a write through a view becomes new values for all tensors that it changes.
import { product } from '../common/numbers.js';
import { dtypeCode } from '../tensor/dtype.js';
import { createNode } from './editor.js';
import { type Argument, type Node, Value } from './graph.js';
import { traitsOf } from './operators/table.js';

/** A tensor that lies in another's memory. Both are known by the value that they first had. */
interface View {
  parent: Value;
  /** What made it, and which of that's outputs it is. */
  node: Node;
  position: number;
  /** Its contents, for as long as its parent's are `parentContents`. */
  contents: Value;
  parentContents: Value;
}

/** What each tensor of one run holds by now. New nodes go to `nodes`. */
export class Aliases {
  private readonly views = new Map<Value, View>();
  private readonly written = new Map<Value, Value>();

  constructor(private readonly nodes: Node[]) {}

  addView(parent: Value, node: Node, position: number): void {
    const contents = node.outputs[position];
    this.views.set(contents, { parent, node, position, contents, parentContents: node.args[0] as Value });
  }

  contentsOf(tensor: Value, scope: string): Value {
    const view = this.views.get(tensor);
    if (!view) return this.written.get(tensor) ?? tensor;
    const parentContents = this.contentsOf(view.parent, scope);
    if (parentContents !== view.parentContents) {
      Object.assign(view, { parentContents, contents: this.viewOf(parentContents, view, scope) });
    }
    return view.contents;
  }

  write(tensor: Value, contents: Value, scope: string): void {
    const view = this.views.get(tensor);
    if (!view) {
      this.written.set(tensor, contents);
      return;
    }
    const parentContents = this.withPart(this.contentsOf(view.parent, scope), view, contents, scope);
    Object.assign(view, { parentContents, contents });
    this.write(view.parent, parentContents, scope);
  }

  /** Takes the same view of another value. */
  private viewOf(source: Value, { node, position }: View, scope: string): Value {
    const outputs = node.outputs.map(({ shapes }) => new Value(source.dtype, [shapes[0]]));
    this.nodes.push({ ...node, args: node.args.with(0, source), outputs, scope });
    return outputs[position];
  }

  private withPart(whole: Value, view: View, part: Value, scope: string): Value {
    const [shape] = whole.shapes;
    const count = product(shape);
    const add = (name: string, args: Record<string, Argument>, output: Value): Value => {
      this.nodes.push(createNode(name, args, output, scope));
      return output;
    };
    const reshaped = (self: Value, to: readonly number[]): Value =>
      add('reshape', { self, shape: [...to] }, new Value(self.dtype, [to]));
    const flat = (self: Value): Value => reshaped(self, [product(self.shapes[0])]);
    const { runsAs } = traitsOf(view.node.kind);
    if (runsAs === 'identity' || runsAs === 'reshape') return reshaped(part, shape);

    // The view of all elements' numbers says where each of the part's goes.
    const numbers = add('arange', { end: count, dtype: dtypeCode('int64') }, new Value('int64', [[count]]));
    const index = flat(this.viewOf(reshaped(numbers, shape), view, scope));
    const args = { self: flat(whole), dim: 0, index, src: flat(part) };
    return reshaped(add('scatter.src', args, new Value(whole.dtype, [[count]])), shape);
  }
}
