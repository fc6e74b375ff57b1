// What a model says of itself, so that no caller needs to know its class.
import type { Tensor } from '../tensor/tensor.js';
import type { Inputs } from './inputs.js';
import type { Module } from './module.js';

/** A part of a model that can run while the rest is not in memory. */
export interface ModelStage {
  /** The names of its top modules. */
  roots: string[];
  /** Takes what the stage before made of a batch; the first takes its token ids. */
  run: (input: Tensor, batch: number) => Tensor;
}

/** How a model can be compressed a stage at a time. */
export interface Staging {
  /** The names of the first and the last layer, which may share their weight. */
  embedding: string;
  head: string;
  /** Lays sequences of token ids into batches of at most `batchSize`, and gives the stages that run those. */
  plan(
    sequences: readonly (readonly number[])[],
    batchSize?: number,
  ): { batches: number[][]; stages: ModelStage[] };
}

/** What a mixture of experts lets others see and change. */
export interface Experts {
  count: number;
  /** How many each token goes to. */
  chosen: number;
  /** Until the returned function is called, shows each expert's outputs for its tokens, as the router has weighted them. */
  watch(see: (expert: number, weighted: Tensor) => void): () => void;
  keepOnly(experts: readonly number[]): void;
}

/** How a model's files differ from its state dict. */
export interface StoredForm {
  /** True for a matrix that files hold as `[inputs, outputs]`. */
  isTransposed(name: string): boolean;
  /** From a name that files have to the model's; `undefined` for a tensor that follows from the config. */
  rename(name: string): string | undefined;
}

/** Unit u of a group is `repeat` entries along `dim` of a tensor, from `offset + u * repeat`. */
export interface UnitMember {
  name: string;
  dim: number;
  offset: number;
  repeat: number;
}

/** Attention heads, feed-forward columns or channels that layers read by a matrix product, so that any of them can be removed. */
export interface UnitGroup {
  kind: 'heads' | 'columns' | 'channels';
  reader: string;
  /** For channels that a residual connection or a branch brings to several layers. */
  otherReaders?: string[];
  count: number;
  /** The readers' weights are among them. */
  members: UnitMember[];
  /** A module that picks its units out of a shared tensor, by a list of them that it has as `keptUnits`. */
  listedIn?: string;
}

/** A weight meets one input in a product that quantizers can stand around; or not, as a table or a recurrent layer's. */
export type WeightUse = 'product' | 'alone';

/** All are optional: a model of the user's own says none of them. */
export interface Abilities {
  /** Of one module: its own parameters that it, or a parent, multiplies or looks up in. */
  weights?: Readonly<Record<string, WeightUse>>;
  /** It is a file's program, and no class. */
  isImported?: boolean;
  /** Its modules only hold layers, which its root calls. These are the convolutions, each with the modules that follow it. */
  chains?: readonly (readonly string[])[];
  /** The name of the layer that gives its result. */
  head?: string;
  /** Set for a backbone with no head yet. */
  addHead?: (classCount: number) => void;
  /** Random inputs of the kind that its file describes. */
  sample?: (batchSize: number, sequenceLength?: number, imageSize?: number) => Inputs | undefined;
  /** `[channels, height, width]`, if its file fixes that for its one input. */
  imageShape?: number[];
  /** What its file calls these inputs and their axes that may vary, and its outputs. */
  inputNames?: (inputs: Inputs) => readonly string[] | undefined;
  /** The parameters that its code requires, where its file says no more of its inputs. */
  parameterNames?: readonly string[];
  dynamicAxes?: (inputs: Inputs) => readonly Readonly<Record<number, string>>[];
  outputNames?: readonly string[];
  /** The longest input, for a model of text. */
  maxTokens?: number;
  /** The inputs that change its result, `input_ids` first. */
  textInputs?: readonly string[];
  /** Set for an encoder: the task of its head, if it has one. */
  encoder?: { task: string | undefined };
  /** The name of the list of its repeated blocks. */
  blocks?: string;
  /** Its plain `forward` leaves padding out. */
  skipsPadding?: boolean;
  staging?: Staging;
  storedForm?: StoredForm;
  /** Of one module: what other libraries call it, given what it is called here. */
  otherName?: (name: string) => string;
  /** Of one Linear: it chooses experts, and is a Linear to no other library. */
  isRouter?: boolean;
  /** Of one norm: it multiplies by its weight plus this. */
  gainOffset?: number;
  experts?: Experts;
  /** Lets its last block work on first tokens alone, in any mode and whatever hooks it has; or stops that. */
  allowEndingEarly?: (isAllowed: boolean) => void;
  /** What it can be thinned by, as it is now. */
  unitGroups?: () => UnitGroup[];
  /** The names of the tables whose rows are summed for each token. */
  tables?: { words: string; positions?: string };
  /** How far its outputs are from a teacher's, where they are no logits of classes. */
  imitationLoss?: (student: Record<string, Tensor>, teacher: Record<string, Tensor>) => Tensor;
}

/** A symbol, since a user's model may have a member of any name. */
export const ABILITIES: unique symbol = Symbol('abilities');

/** What the model can do. */
export function abilitiesOf(model: Module): Abilities {
  return model[ABILITIES]();
}

/** True for a module or parameter inside the model's repeated blocks. */
export function isInBlocks(model: Module, name: string): boolean {
  const { blocks } = abilitiesOf(model);
  return blocks !== undefined && name.startsWith(`${blocks}.`);
}
