import v8 from 'node:v8';
import { InputError, messageOf } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { cat, fromBytes, tensor, zeros, zerosLike } from '../tensor/create.js';
import { type Handle, native } from '../tensor/native.js';
import { untracked } from '../tensor/scope.js';
import { numbersOf, type Tensor } from '../tensor/tensor.js';
import { readRendezvous, worldSize } from './environment.js';

const BUCKET_BYTES = 25 * 2 ** 20;

/** Without the places in Gloo's source. */
const causeOf = (error: unknown): string =>
  messageOf(error)
    .split('\n')[0]
    .replace(/\[[^\]]*:\d+\] /g, '')
    .replace(/\. This is typically.*/, '');

/** Tensors of one dtype and device travel together, since each collective has a fixed cost. */
function bucketsOf(tensors: readonly Tensor[]): Tensor[][] {
  const buckets: Tensor[][] = [];
  const open = new Map<string, { bucket: Tensor[]; bytes: number }>();
  for (const item of tensors.filter((other) => other.numel() > 0)) {
    const kind = `${item.dtype} ${item.device}`;
    let filling = open.get(kind);
    if (!filling || filling.bytes >= BUCKET_BYTES) {
      filling = { bucket: [], bytes: 0 };
      buckets.push(filling.bucket);
      open.set(kind, filling);
    }
    filling.bucket.push(item);
    filling.bytes += item.nbytes;
  }
  return buckets;
}

/** The ranks of a data-parallel run. Every rank must make the same calls, in the same order. */
export class ProcessGroup {
  /** @internal */
  constructor(
    readonly rank: number,
    readonly size: number,
    private readonly timeoutMs: number = 0,
  ) {}

  private inPlace(tensors: readonly Tensor[], run: (buckets: Handle[]) => void): void {
    if (this.size === 1) return;
    untracked(() => {
      const buckets = bucketsOf(tensors);
      const flats = buckets.map((bucket) => cat(bucket.map((item) => item.flatten())));
      try {
        run(flats.map(({ handle }) => handle));
      } catch (error) {
        throw new InputError(
          `Rank ${this.rank} of ${this.size} lost another rank, which has ended or was silent for ${this.timeoutMs / 1000} s (${causeOf(error)}). ` +
            "See that rank's output, then resume from the last checkpoint. SPARSETORCH_TIMEOUT sets the wait.",
        );
      }
      buckets.forEach((bucket, index) =>
        flats[index]
          .split(bucket.map((item) => item.numel()))
          .forEach((part, at) => bucket[at].copy_(part.view(bucket[at].shape))),
      );
    });
  }

  /** Replaces each tensor by its sum, or its maximum, over all ranks. */
  allReduce(tensors: readonly Tensor[], operation: 'sum' | 'max' = 'sum'): void {
    this.inPlace(tensors, (buckets) => native().allReduce(buckets, operation));
  }

  /** Gives each tensor the values that it has on one rank. */
  broadcast(tensors: readonly Tensor[], from: number = 0): void {
    this.inPlace(tensors, (buckets) => native().broadcast(buckets, from));
  }

  /** @internal */
  sumNumbers(numbers: readonly number[]): number[] {
    if (this.size === 1) return [...numbers];
    return untracked(() => {
      const totals = tensor(Float64Array.from(numbers), { dtype: 'float64' });
      this.allReduce([totals]);
      return numbersOf(totals);
    });
  }

  /** @internal Every rank's plain data, in order. */
  gather<Value>(value: Value): Value[] {
    if (this.size === 1) return [value];
    const own = v8.serialize(value);
    const lengths = this.sumNumbers(range(this.size).map((rank) => (rank === this.rank ? own.length : 0)));
    return untracked(() =>
      lengths.map((length, rank) => {
        const bytes =
          rank === this.rank ? fromBytes(own, 'uint8', [length]) : zeros([length], { dtype: 'uint8' });
        this.broadcast([bytes], rank);
        return v8.deserialize(bytes.bytes()) as Value;
      }),
    );
  }

  /** Call it between `backward` and the optimizer's step. A parameter that no rank used keeps no gradient. */
  averageGradients(parameters: readonly Tensor[]): void {
    if (this.size === 1) return;
    untracked(() => {
      const users = this.sumNumbers(parameters.map((parameter) => (parameter.scopedGrad() ? 1 : 0)));
      const used = parameters.filter((_, index) => users[index] > 0);
      for (const parameter of used) if (!parameter.scopedGrad()) parameter.grad = zerosLike(parameter);
      this.allReduce(used.map((parameter) => present(parameter.scopedGrad()).div_(this.size)));
    });
  }
}

const ALONE = new ProcessGroup(0, 1);
let joined: ProcessGroup | undefined;

/** Connects to the ranks that the environment names, once. Without `WORLD_SIZE` it is a group of one. */
export function join(): ProcessGroup {
  if (joined || worldSize() === 1) return joined ?? ALONE;
  const rendezvous = readRendezvous();
  const { rank, size, host, port, timeoutMs } = rendezvous;
  try {
    native().joinRanks(rendezvous);
  } catch (error) {
    throw new InputError(
      `Rank ${rank} of ${size} could not join the others at ${host}:${port} (${causeOf(error)}). Start every rank within ${timeoutMs / 1000} s, ` +
        'with the same MASTER_ADDR and MASTER_PORT. GLOO_SOCKET_IFNAME names the network interface to use.',
    );
  }
  joined = new ProcessGroup(rank, size, timeoutMs);
  return joined;
}

/** The group, if this process has joined one. */
export function currentGroup(): ProcessGroup {
  return joined ?? ALONE;
}
