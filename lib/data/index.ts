export { type Batch, type BatchRequest, type Dataset, TensorDataset } from './dataset.js';
export { type ImageDatasets, loadIdxDatasets, readIdx } from './idx.js';
export { loadImageFolders } from './image-folder.js';
export type { Token } from '../runtime/tokenizer/token.js';
export { Tokenizer } from './tokenizer.js';

export { readTable } from './tables/read-table.js';
export type { ReadOptions } from './tables/reading.js';
