// PyTorch notes each node's module in a field that is newer than our decoder's messages.
import { fieldsOf } from '../../../common/protobuf.js';

/** By their numbers in onnx.proto. */
const FIELDS = { graph: 7, node: 1, metadata: 9, key: 1, value: 2 };

function each(message: Buffer, wanted: number): Buffer[] {
  return fieldsOf(message).flatMap(([number, value]) =>
    number === wanted && typeof value === 'object' ? [value] : [],
  );
}

/** For each node of a file's top graph, the name of the module that called it, if that is noted. */
export function moduleScopesIn(file: Buffer): (string | undefined)[] {
  return each(file, FIELDS.graph).flatMap((graph) =>
    each(graph, FIELDS.node).map((node) => {
      const entry = each(node, FIELDS.metadata).find(
        (own) => String(each(own, FIELDS.key)) === 'pkg.torch.onnx.name_scopes',
      );
      // A Python list of the modules from the outside in, and then the operator.
      const names = entry && String(each(entry, FIELDS.value)).match(/(?<=')[^',]*(?=')/g);
      return names?.at(-2) || undefined;
    }),
  );
}
