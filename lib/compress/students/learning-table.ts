// A tiny student's table while it trains: the teacher's, through a learnt projection, plus a learnt offset for each word.
// A word that no lesson has keeps its projection, and so lies where the teacher's words of like meaning do.
import { Parameter } from '../../nn/parameter.js';
import { full, rand, tensor, zeros } from '../../tensor/create.js';
import { call, callForMany } from '../../tensor/dispatch.js';
import { discarding, tensorsIn, untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

/** The share of a batch's words that go without their offset, so that the projection learns to serve alone. */
const OFFSET_DROPOUT = 0.1;
const OFFSET_RATE = 0.06;
/** Of the mean square of a row's gradient: where Adagrad's sum starts, so that one sight of a word moves it little. */
const FIRST_SUM = 1e-6;
const MOST_ROWS_FOR_AXES = 32_768;

/** Row numbers as an index of each value. libtorch adds rows that way in one loop, and else with a call for each. */
const acrossRows = (places: Tensor, rows: Tensor): Tensor => places.unsqueeze(1).expand(-1, rows.size(1));

/** A batch has a few hundred of the rows, and only those are computed and changed. */
export class LearningTable {
  readonly projection: Parameter;
  private readonly centre: Tensor;
  private readonly scale: number;
  private readonly offsets: Tensor;
  private readonly sums: Tensor;
  private lastUse: { words: Tensor; offsets: Tensor } | undefined;

  /** It starts as the first principal components of `source`, with a variance of 1 on average. */
  constructor(
    private readonly source: Tensor,
    width: number,
  ) {
    const { centre, axes, scale } = untracked(() => {
      const rows = source.slice(0, 0, MOST_ROWS_FOR_AXES);
      const mean = rows.mean(0);
      const centred = rows.sub(mean);
      const [variances, vectors] = callForMany('linalg_eigh', centred.t().matmul(centred).div(rows.size(0)));
      const deviation = Math.sqrt(variances.slice(0, -width).mean().item());
      return {
        centre: mean.keep(),
        axes: vectors.slice(1, -width).contiguous(),
        scale: 1 / Math.max(1e-12, deviation),
      };
    });
    this.centre = centre;
    this.scale = scale;
    this.projection = new Parameter(axes);
    this.offsets = zeros([source.size(0), width]).keep();
    this.sums = full([source.size(0), 1], FIRST_SUM).keep();
  }

  private projected(rows: Tensor): Tensor {
    return rows.sub(this.centre).mul_(this.scale).matmul(this.projection);
  }

  /** `[ids, width]`, for a step of training. `step` must follow. */
  rowsFor(ids: Int32Array): Tensor {
    const places = new Map<number, number>();
    const inverse = ids.map((id) => places.get(id) ?? places.set(id, places.size).size - 1);
    const words = tensor(Int32Array.from(places.keys())).to('int64');
    const offsets = this.offsets.indexSelect(0, words);
    offsets.requiresGrad = true;
    this.lastUse = { words: words.keep(), offsets: offsets.keep() };
    const isKept = rand([places.size, 1]).ge(OFFSET_DROPOUT);
    const rows = this.projected(this.source.detach().indexSelect(0, words)).add(offsets.mul(isKept));
    return rows.gather(0, acrossRows(tensor(inverse).to('int64'), rows));
  }

  /** Adagrad, with one sum for each row. `share` is that of the full rate. */
  step(share: number): void {
    const { lastUse } = this;
    discarding(() => {
      const gradient = lastUse?.offsets.scopedGrad();
      if (!lastUse || !gradient) return;
      call(
        'scatter_add_',
        this.sums,
        0,
        lastUse.words.unsqueeze(1),
        gradient.square().mean(1, { keepdim: true }),
      );
      const change = gradient.mul(
        this.sums
          .indexSelect(0, lastUse.words)
          .rsqrt()
          .mul_(-share * OFFSET_RATE),
      );
      call('scatter_add_', this.offsets, 0, acrossRows(lastUse.words, change), change);
    });
    for (const used of tensorsIn(lastUse)) used.dispose();
    this.lastUse = undefined;
  }

  /** Fills a plain table. */
  writeTo(table: Tensor): void {
    const parts = [this.source, this.offsets, table];
    discarding(() => {
      const [sources, offsets, rows] = parts.map((whole) => whole.split(MOST_ROWS_FOR_AXES));
      for (const [at, part] of rows.entries()) {
        discarding(() => part.copy_(this.projected(sources[at]).add_(offsets[at])));
      }
    });
  }

  dispose(): void {
    for (const values of [this.projection, this.centre, this.offsets, this.sums]) values.dispose();
  }
}
