import fs from 'node:fs';
import path from 'node:path';
import { z } from 'zod';
import { InputError, warn } from '../common/errors.js';
import { isDirectory, readJson, writeAtomically, writeJson } from '../common/files.js';
import { sum } from '../common/numbers.js';
import { FILES } from '../formats/checkpoint.js';
import { openSafetensors, readAll, type StoredTensor, writeSafetensors } from '../formats/safetensors.js';
import { writeFiles } from '../formats/tokenizer-files.js';
import type { Tensor } from '../tensor/tensor.js';

/** Smaller models are joined into one file at the end. */
const MOST_BYTES_IN_ONE_FILE = 2e9;
const PROGRESS_FILE = 'progress.json';

const reportSchema = z.object({ weights: z.number(), zeros: z.number(), sparseLayers: z.array(z.string()) });
const progressSchema = z.object({ job: z.string(), reports: z.array(reportSchema) });

/** A block's counts of weights and zeros, and the layers that are stored with a bitmask. */
export type BlockReport = z.output<typeof reportSchema>;

/** What is stored of some modules: their tensors, and the blocks of those that are on llama.cpp's grids. */
export interface Collected {
  tensors: Record<string, Tensor | StoredTensor>;
  blocks: Record<string, Tensor>;
  report: BlockReport;
}

/** The folder that a one-shot run fills block by block. It takes the output's name when it is whole. */
export class Draft {
  readonly folder: string;
  /** Of the finished blocks. */
  readonly reports: BlockReport[] = [];

  /** Takes up an earlier draft of the same `job`. Fails now if the output exists or will not fit. */
  constructor(
    private readonly outputDir: string,
    private readonly job: string,
    private readonly blockCount: number,
    bytesNeeded: number,
  ) {
    if (fs.existsSync(outputDir) && (!isDirectory(outputDir) || fs.readdirSync(outputDir).length > 0)) {
      throw new InputError(`The output folder ${outputDir} is not empty. Choose another, or delete it.`);
    }
    this.folder = `${path.resolve(outputDir)}.partial`;
    const saved = fs.existsSync(this.file(PROGRESS_FILE))
      ? progressSchema.safeParse(readJson(this.file(PROGRESS_FILE), 'progress file')).data
      : undefined;
    if (saved?.job === job) {
      this.reports = saved.reports;
    } else if (saved) {
      warn(`${this.folder} is from a run with another model, recipe or data, so this one starts over.`);
      fs.rmSync(this.folder, { recursive: true });
    }
    fs.mkdirSync(this.folder, { recursive: true });
    const { bavail, bsize } = fs.statfsSync(this.folder);
    const needed =
      bytesNeeded * (1 - this.reports.length / blockCount) + Math.min(bytesNeeded, MOST_BYTES_IN_ONE_FILE);
    if (bavail * bsize < needed) {
      throw new InputError(
        `${outputDir} needs about ${Math.ceil(needed / 1e6)} MB, but the disk has ${Math.floor((bavail * bsize) / 1e6)} MB free.`,
      );
    }
  }

  file(name: string): string {
    return path.join(this.folder, name);
  }

  private shardName(index: number): string {
    return `model-${String(index + 1).padStart(5, '0')}-of-${String(this.blockCount).padStart(5, '0')}.safetensors`;
  }

  private blocksFile(index: number): string {
    return this.file(`blocks-${index}.safetensors`);
  }

  private activationsFile(done: number): string {
    return this.file(`activations-${done}.safetensors`);
  }

  /** What the finished blocks made of the calibration batches. */
  activations(): Tensor[] {
    return Object.values(readAll(openSafetensors(this.activationsFile(this.reports.length))));
  }

  finishBlock({ tensors, blocks, report }: Collected, activations: Tensor[]): void {
    const index = this.reports.length;
    this.reports.push(report);
    writeAtomically(this.file(this.shardName(index)), (draft) => writeSafetensors(draft, tensors));
    if (Object.keys(blocks).length > 0) {
      writeAtomically(this.blocksFile(index), (draft) => writeSafetensors(draft, blocks));
    }
    writeAtomically(this.activationsFile(index + 1), (draft) =>
      writeSafetensors(draft, Object.fromEntries(activations.entries())),
    );
    writeAtomically(this.file(PROGRESS_FILE), (draft) =>
      writeJson(draft, { job: this.job, reports: this.reports }),
    );
    fs.rmSync(this.activationsFile(index), { force: true });
  }

  /** Adds the other files, and renames the folder. Returns the weights' bytes. */
  publish(files: Record<string, Uint8Array | string>): number {
    const names = this.reports.map((_, index) => this.shardName(index));
    const shards = names.map((name) => openSafetensors(this.file(name)));
    const bytes = sum(names.map((name) => fs.statSync(this.file(name)).size));
    const joins = bytes <= MOST_BYTES_IN_ONE_FILE;
    if (joins) {
      writeAtomically(this.file(FILES.weights), (draft) =>
        writeSafetensors(draft, Object.fromEntries(shards.flatMap((shard) => [...shard]))),
      );
    } else {
      const weightMap = Object.fromEntries(
        shards.flatMap((shard, index) => [...shard.keys()].map((name) => [name, names[index]])),
      );
      writeJson(this.file(`${FILES.weights}.index.json`), {
        metadata: { total_size: bytes },
        weight_map: weightMap,
      });
    }
    const blockFiles = names.map((_, index) => this.blocksFile(index)).filter((file) => fs.existsSync(file));
    const blocks = Object.fromEntries(blockFiles.flatMap((file) => [...openSafetensors(file)]));
    if (blockFiles.length > 0) {
      writeAtomically(this.file(FILES.ggmlBlocks), (draft) => writeSafetensors(draft, blocks));
    }
    writeFiles(this.folder, files);
    fs.renameSync(this.folder, this.outputDir);
    const isScaffold = (name: string): boolean =>
      name === PROGRESS_FILE ||
      /^(activations|blocks)-|\.partial$/.test(name) ||
      (joins && names.includes(name));
    for (const name of fs.readdirSync(this.outputDir).filter(isScaffold)) {
      fs.rmSync(path.join(this.outputDir, name));
    }
    return bytes;
  }
}
