// The data of a model that takes arrays: a folder of images, a file of numbers, or a Dataset.
import { InputError } from '../../common/errors.js';
import { isDirectory } from '../../common/files.js';
import { readArrays } from '../../data/arrays/read-arrays.js';
import type { Dataset } from '../../data/dataset.js';
import { COLUMNS_KEY } from '../../data/arrays/wanted.js';
import { arrayData, inferMetric } from '../../evaluate/array-data.js';
import { type Images, openImages } from '../../evaluate/image-data.js';
import { configWithPreparation } from '../../evaluate/pixel-conventions.js';
import type { ArrayMetric } from '../../evaluation/array-metrics.js';
import { firstOutputOf, inputsWantedBy, itemsOf } from '../../inference/array-model.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { provenanceOf } from '../../nn/provenance.js';
import { inputShapeIn } from '../../runtime/format/config.js';
import { embedsImages, isImageEmbeddingTask } from '../../runtime/images/image-tasks.js';
import { tensor } from '../../tensor/create.js';
import type { Settings } from '../options.js';

const USUAL_SIDE = 224;

/** Examples to train on, and any that the same source has for validation. */
export interface Opened {
  train: Images;
  validation?: Images;
}

/** Opens a search's sources. The first one settles how images are prepared, and what the outputs are taken for. */
export class ArraySources {
  metric: ArrayMetric | undefined;
  /** For people: what a file's columns were taken for. */
  columns: string | undefined;
  private hasPreparation = false;

  constructor(
    private readonly model: Module,
    private readonly settings: Settings,
    private readonly notes: string[],
  ) {
    const isEmbedder = isImageEmbeddingTask(settings.task) || embedsImages(provenanceOf(model).config ?? {});
    this.metric = settings.metricName ?? (isEmbedder ? 'vectors' : undefined);
  }

  private async numbersIn(file: string): Promise<Opened> {
    const { model, notes } = this;
    const config = provenanceOf(model).config ?? {};
    const found = await readArrays(file, inputsWantedBy({ model }), this.settings);
    const outputs = firstOutputOf(model, itemsOf(found.inputs, 0, 8).inputs);
    this.metric ??= inferMetric(outputs, found.labels, config);
    this.columns = found.description;
    // An export may name its inputs otherwise, and must read the same data alike.
    provenanceOf(model).config = { ...config, [COLUMNS_KEY]: found.names };
    notes.push(...found.notes);
    return { train: arrayData(file, found, { metric: this.metric, outputs, config }, notes) };
  }

  private async imagesIn(folder: string): Promise<Opened> {
    const { model, settings } = this;
    const provenance = provenanceOf(model);
    const isEmbedder = this.metric === 'vectors';
    const open = (notes: string[]): Promise<Opened> =>
      openImages(folder, { config: provenance.config ?? {}, isEmbedder }, settings.imageSize, notes);
    const notes: string[] = [];
    const opened = await open(notes);
    this.notes.push(...notes);
    if (this.hasPreparation || !opened.train.files) return opened;
    this.hasPreparation = true;
    const [channels = 3, ...sides] = inputShapeIn(provenance.config) ?? [];
    const side = settings.imageSize ?? (sides.length === 0 ? USUAL_SIDE : undefined);
    const shape = side === undefined ? [channels, ...sides] : [channels, side, side];
    const config = { ...provenance.config, input_shape: shape };
    const logitsOf = (pixels: Float32Array): Promise<Float32Array> =>
      Promise.resolve(firstOutputOf(model, tensor(pixels, { shape: [1, ...shape] })).data() as Float32Array);
    const taker = { config, shape, logitsOf, isBare: abilitiesOf(model).isImported ?? false };
    const labelled = { files: opened.train.files, classes: isEmbedder ? undefined : opened.train.classes };
    provenance.config = await configWithPreparation(taker, labelled, settings, this.notes);
    return provenance.config === config ? opened : open([]);
  }

  open(source: string | Dataset): Promise<Opened> {
    if (typeof source !== 'string') {
      return Promise.resolve({
        train: { length: source.length, batch: (...given) => source.batch(...given) },
      });
    }
    if (isDirectory(source)) return this.imagesIn(source);
    if (abilitiesOf(this.model).inputNames?.([])?.includes('input_ids') && !/\.np[yz]$/i.test(source)) {
      throw new InputError(
        "This model takes tokens. To compress it on texts, put its tokenizer.json and config.json beside it. Or give its inputs' arrays in a .npz file.",
      );
    }
    return this.numbersIn(source);
  }
}
