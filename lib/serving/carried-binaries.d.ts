// The module that packing writes, as scripts/packaging/binaries.js says.
import type { NodeBinaries } from '../runtime/hosts/node-binaries.js';

/** The engines that the package carries. */
export const binaries: NodeBinaries;
