// Inverses of the dampened empirical Fisher matrix, F = damp * I + mean(g g^T), in diagonal blocks.
import { pad } from '../../nn/functional.js';
import { cat, eye, stack, zeros } from '../../tensor/create.js';
import { call, callNamed } from '../../tensor/dispatch.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

/** What a surgery needs of `F^-1`: its diagonal, and its product with a vector. */
export interface FisherInverse {
  diagonal(): Tensor;
  times(vector: Tensor): Tensor;
}

/** Temporaries in float64 are made for so many numbers at a time. */
const WORKING_NUMBERS = 2 ** 24;
const GRADIENTS_AT_ONCE = 16;

/** From `[..., n]` to `[..., blocks, size]`, padded with zeros. */
function inBlocks(values: Tensor, size: number): Tensor {
  return pad(values, [0, (size - (values.size(-1) % size)) % size]).reshape([
    ...values.shape.slice(0, -1),
    -1,
    size,
  ]);
}

function inPieces(blocks: Tensor): Tensor[] {
  return blocks.split(Math.ceil(WORKING_NUMBERS / (blocks.numel() / blocks.size(0))));
}

/** For small blocks, which are summed and inverted outright (Kurtic et al., 2022). */
export class BlockFisher implements FisherInverse {
  /** `[blocks, size, size]`: sums of `g g^T`, until `invert`. */
  private readonly blocks: Tensor;
  private readonly waiting: Tensor[] = [];
  private count = 0;

  constructor(
    weight: Tensor,
    private readonly size: number,
    private readonly length: number = weight.numel(),
  ) {
    const dtype = length * size > WORKING_NUMBERS ? 'float32' : 'float64';
    this.blocks = zeros([Math.ceil(length / size), size, size], { dtype, device: weight.device });
  }

  add(gradient: Tensor): void {
    this.count++;
    this.waiting.push(gradient.flatten().keep());
    if (this.waiting.length === GRADIENTS_AT_ONCE) this.flush();
  }

  private flush(): void {
    if (this.waiting.length === 0) return;
    tidy(() => {
      const rows = inBlocks(stack(this.waiting).to(this.blocks.dtype), this.size).transpose(0, 1);
      call('baddbmm_', this.blocks, rows.transpose(1, 2), rows);
    });
    for (const gradient of this.waiting.splice(0)) gradient.dispose();
  }

  invert(damp: number): this {
    this.flush();
    for (const piece of inPieces(this.blocks)) {
      tidy(() => {
        const identity = eye(this.size, { dtype: 'float64', device: piece.device });
        piece.copy_(call('linalg_inv', piece.to('float64').div(this.count).add(identity, { alpha: damp })));
      });
    }
    return this;
  }

  diagonal(): Tensor {
    return callNamed('diagonal', { self: this.blocks, dim1: 1, dim2: 2 }).flatten().narrow(0, 0, this.length);
  }

  /** The 4x4 blocks along the diagonal. */
  quartets(): Tensor {
    const quartered = this.blocks.reshape(-1, this.size / 4, 4, this.size / 4, 4);
    return callNamed('diagonal', { self: quartered, dim1: 1, dim2: 3 })
      .permute(0, 3, 1, 2)
      .reshape(-1, 4, 4)
      .narrow(0, 0, this.length / 4);
  }

  times(vector: Tensor): Tensor {
    return this.blocks
      .matmul(inBlocks(vector.to(this.blocks.dtype), this.size).unsqueeze(2))
      .flatten()
      .narrow(0, 0, this.length);
  }
}

/**
 * For blocks wider than there are gradients (Frantar et al., 2021). By Woodbury's identity the inverse
 * is `(I - W^T W) / damp`, where `W = L^-1 G` and `L L^T = m * damp * I + G G^T`.
 */
export class LowRankFisher implements FisherInverse {
  private readonly length: number;
  /** G, as `[blocks, m, size]`. */
  private readonly gradients: Tensor;

  /** `gradients` is `[m, weights]`. */
  constructor(
    gradients: Tensor,
    private readonly size: number,
    private readonly damp: number,
  ) {
    this.length = gradients.size(1);
    this.gradients = inBlocks(gradients, size).transpose(0, 1);
  }

  /** W is made anew each time: it needs float64, in which all of it might not fit. */
  private mapWhitened(use: (whitened: Tensor, first: number) => Tensor): Tensor {
    let next = 0;
    const parts = inPieces(this.gradients).map((piece) =>
      tidy(() => {
        const G = piece.to('float64');
        const m = piece.size(1);
        const gram = G.matmul(G.transpose(1, 2)).add(eye(m, { dtype: 'float64', device: G.device }), {
          alpha: m * this.damp,
        });
        const W = call('linalg_solve_triangular', call('linalg_cholesky', gram), G, false);
        const first = next;
        next += piece.size(0);
        return use(W, first);
      }),
    );
    return cat(parts).flatten().narrow(0, 0, this.length).div(this.damp);
  }

  diagonal(): Tensor {
    return this.mapWhitened((W) => W.square().sum(1).neg().add(1));
  }

  times(vector: Tensor): Tensor {
    const columns = inBlocks(vector.to('float64'), this.size).unsqueeze(2);
    return this.mapWhitened((W, first) => {
      const v = columns.narrow(0, first, W.size(0));
      return v.sub(W.transpose(1, 2).matmul(W.matmul(v)));
    });
  }
}
