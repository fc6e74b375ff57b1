// The encoders that are rebuilt from an ONNX, torch.export or TorchScript file. Their config lists each layer that they have.
import { z } from 'zod';
import { InputError } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import { ModuleList } from '../../nn/containers.js';
import { Embedding, Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { LayerNorm, RMSNorm } from '../../nn/normalization.js';
import { POOLINGS } from '../../runtime/format/operators.js';
import { zerosLike } from '../../tensor/create.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { turning } from '../decoders/rotary.js';
import { readConfig } from '../read-config.js';
import { SelfAttention, type TokenLayout } from './attention.js';
import type { EncoderConfig } from './config.js';
import { biasOfPairs, windowMask } from './distances.js';
import type { EncoderFamily } from './family.js';
import { firstToken, type Head, type HeadStep } from './heads.js';
import { ACTIVATIONS, type Encoder, positionsOf, runBlocks } from './parts.js';
import { poolingStep } from './pooling.js';

const size = z.int().positive();
const activation = z.enum(['gelu', 'gelu_tanh', 'relu', 'silu', 'tanh']);

const layerSchema = z.discriminatedUnion('kind', [
  z.strictObject({ kind: z.literal('table'), rows: size, width: size }),
  z.strictObject({ kind: z.literal('linear'), inputs: size, outputs: size, bias: z.boolean() }),
  z.strictObject({
    kind: z.literal('norm'),
    width: size,
    epsilon: z.number(),
    rms: z.boolean(),
    bias: z.boolean(),
  }),
]);
const layers = z.record(z.string(), layerSchema);

const blockSchema = z.strictObject({
  layers,
  activation,
  scale: z.number().optional(),
  causal: z.boolean().optional(),
  reach: z.int().optional(),
  frequencies: z.array(z.number()).optional(),
});

const structureSchema = z.strictObject({
  layers,
  positions_after: z.int().optional(),
  blocks: z.array(blockSchema),
  head: z.array(z.union([z.enum(POOLINGS), activation, layerSchema])),
});

/** One layer's kind and sizes. */
export type LayerShape = z.output<typeof layerSchema>;
/** One block's layers by name, and how its tokens see each other. */
export type BlockStructure = z.output<typeof blockSchema>;
/** All of an encoder. Its `layers` are those outside the blocks. */
export type EncoderStructure = z.output<typeof structureSchema>;

const structureOf = ({ stated }: EncoderConfig): EncoderStructure =>
  readConfig(z.object({ structure: structureSchema }), stated).structure;

function layerOfShape(shape: LayerShape): Module {
  if (shape.kind === 'table') return new Embedding(shape.rows, shape.width);
  if (shape.kind === 'linear') return new Linear(shape.inputs, shape.outputs, { bias: shape.bias });
  const { width, epsilon: eps, bias } = shape;
  return shape.rms ? new RMSNorm(width, { eps }) : new LayerNorm(width, { eps, bias });
}

function addLayers(owner: Module, shapes: Record<string, LayerShape>, names: readonly string[]): void {
  for (const [name, shape] of Object.entries(shapes)) {
    if (!names.includes(name)) {
      throw new InputError(`In config.json, 'structure' has an unknown layer, '${name}'.`);
    }
    owner.replaceMember(name, layerOfShape(shape));
  }
}

function layerIn(owner: Module, name: string): Module | undefined {
  const layer: unknown = Reflect.get(owner, name);
  return layer instanceof Module ? layer : undefined;
}

/** A layer that the model lacks changes nothing. */
const through = (owner: Module, name: string, x: Tensor): Tensor =>
  asTensor(layerIn(owner, name)?.forward(x) ?? x);

const BLOCK_LAYERS = [
  'query',
  'key',
  'value',
  'distances',
  'attended',
  'attention_norm',
  'expand',
  'gate',
  'contract',
  'feed_forward_norm',
];
const AFTER_SUM = ['projection_before', 'norm', 'projection_after'];
const OUTER_LAYERS = ['words', 'types', 'positions', ...AFTER_SUM, 'final_norm'];

class ImportedBlock extends SelfAttention {
  constructor(
    config: EncoderConfig,
    private readonly structure: BlockStructure,
    private readonly normsFirst: boolean,
  ) {
    super(config);
    addLayers(this, structure.layers, BLOCK_LAYERS);
  }

  private attention(x: Tensor, layout: TokenLayout, firstOnly: boolean): Tensor {
    const { scale, causal, reach, frequencies } = this.structure;
    const distances = layerIn(this, 'distances') as Embedding | undefined;
    const back = reach ?? Number.MAX_SAFE_INTEGER;
    const relations = {
      scale,
      rotate: frequencies && turning(frequencies, layout.positions()),
      mask: causal || reach !== undefined ? windowMask(layout, back, causal ? 0 : back) : undefined,
      bias: distances && ((): Tensor => this.ownHeadsOf(biasOfPairs(distances.weight, layout))),
    };
    const projections = ['query', 'key', 'value'].map((name) => present(layerIn(this, name)) as Linear);
    return through(this, 'attended', this.attend(x, projections, layout, firstOnly, relations));
  }

  private feedForward(x: Tensor): Tensor {
    const expanded = ACTIVATIONS[this.structure.activation](through(this, 'expand', x));
    return through(
      this,
      'contract',
      layerIn(this, 'gate') ? expanded.mul(through(this, 'gate', x)) : expanded,
    );
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    const kept = firstOnly ? layout.firstTokens(x) : x;
    if (this.normsFirst) {
      const attended = kept.add(this.attention(through(this, 'attention_norm', x), layout, firstOnly));
      return attended.add(this.feedForward(through(this, 'feed_forward_norm', attended)));
    }
    const attended = through(this, 'attention_norm', kept.add(this.attention(x, layout, firstOnly)));
    return through(this, 'feed_forward_norm', attended.add(this.feedForward(attended)));
  }
}

class ImportedEncoder extends Module implements Encoder {
  blocks: ModuleList<ImportedBlock>;
  private readonly positionsAfter: number | undefined;

  constructor(config: EncoderConfig, normsFirst: boolean) {
    super();
    const structure = structureOf(config);
    this.blocks = new ModuleList(
      structure.blocks.map((block) => new ImportedBlock(config, block, normsFirst)),
    );
    this.positionsAfter = structure.positions_after;
    addLayers(this, structure.layers, OUTER_LAYERS);
  }

  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    let sum = through(this, 'words', ids);
    if (layerIn(this, 'types')) sum = sum.add(through(this, 'types', typeIds ?? zerosLike(ids)));
    if (layerIn(this, 'positions')) {
      sum = sum.add(through(this, 'positions', positionsOf(ids, this.positionsAfter)));
    }
    const embedded = AFTER_SUM.reduce((x, name) => through(this, name, x), layout.pack(sum));
    return through(this, 'final_norm', runBlocks(this.blocks, embedded, layout));
  }
}

/** The name of the head's layer at this place. Loading knows the last one by its name. */
export const headLayerName = (at: number, count: number): string =>
  at === count - 1 ? 'classifier' : `head_${at}`;

const ownHead: Head = (config, labelCount) => {
  const { head } = structureOf(config);
  return head.map((step, at): HeadStep => {
    if (step === 'first') return firstToken;
    if (typeof step === 'string') {
      return step in ACTIVATIONS
        ? ACTIVATIONS[activation.parse(step)]
        : poolingStep([z.enum(POOLINGS).parse(step)]);
    }
    const isLast = at === head.length - 1 && step.kind === 'linear';
    return [headLayerName(at, head.length), layerOfShape(isLast ? { ...step, outputs: labelCount } : step)];
  });
};

/** The `model_type` of such an encoder. */
export const importedModelType = (normsFirst: boolean): string =>
  `sparsetorch-imported${normsFirst ? '-norms-first' : ''}`;

function importedFamily(normsFirst: boolean): EncoderFamily<'model'> {
  return {
    kind: 'encoder',
    modelType: importedModelType(normsFirst),
    encoderName: 'model',
    title: 'An imported encoder',
    classPrefix: 'Imported',
    configKeys: { head_width: 'head_dim', embedding_width: 'embedding_size' },
    inputs: ['input_ids', 'attention_mask', 'token_type_ids'],
    blocks: 'blocks',
    blockLayers: {
      query: 'query',
      key: 'key',
      value: 'value',
      attended: 'attended',
      attentionNorm: 'attention_norm',
      expand: 'expand',
      gates: ['gate'],
      contract: 'contract',
      feedForwardNorm: 'feed_forward_norm',
      normsFirst,
    },
    outerLayers: {
      words: 'words',
      types: 'types',
      positions: 'positions',
      afterSum: AFTER_SUM,
      finalNorm: 'final_norm',
    },
    headsListedIn: '',
    usesDistances: (config) =>
      structureOf(config).blocks.some(
        ({ layers: own, causal, reach, frequencies }) =>
          'distances' in own || [causal, reach, frequencies].some((relation) => relation !== undefined),
      ),
    maxTokens: (config) => config.max_position_embeddings,
    createEncoder: (config) => new ImportedEncoder(config, normsFirst),
    heads: { 'text-classification': ownHead, 'token-classification': ownHead },
  };
}

/** One family has each norm after its residual, and the other before its half of a block. */
export const IMPORTED: EncoderFamily<'model'>[] = [false, true].map(importedFamily);
