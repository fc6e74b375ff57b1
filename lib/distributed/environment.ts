// The variables that torchrun and `--nproc` start each rank with.
import { InputError } from '../common/errors.js';
import type { Device } from '../tensor/device.js';
import type { Rendezvous } from '../tensor/native.js';

const DEFAULT_TIMEOUT_SECONDS = 300;

function wholeNumber(name: string, least: number, most: number, fallback?: number): number {
  const text = process.env[name]?.trim();
  const value = text ? Number(text) : fallback;
  if (value !== undefined && Number.isInteger(value) && value >= least && value <= most) return value;
  throw new InputError(
    `${name} must be a whole number from ${least} to ${most}, but is ${text ? `'${text}'` : 'not set'}. Start the ranks with --nproc or torchrun, or unset WORLD_SIZE.`,
  );
}

/** The number of ranks; 1 outside a data-parallel run. */
export const worldSize = (): number => wholeNumber('WORLD_SIZE', 1, 65_536, 1);
/** This process's rank, from 0. */
export const ownRank = (): number => (worldSize() === 1 ? 0 : wholeNumber('RANK', 0, worldSize() - 1));

/** Plain `'cuda'` is this rank's own GPU. */
export function deviceOfRank(device: Device): Device {
  return device === 'cuda' && worldSize() > 1 ? `cuda:${wholeNumber('LOCAL_RANK', 0, 1024, 0)}` : device;
}

/** Where and how to meet the other ranks. */
export function readRendezvous(): Rendezvous {
  const {
    MASTER_ADDR,
    GLOO_SOCKET_IFNAME = '',
    TORCHELASTIC_USE_AGENT_STORE,
    TORCHELASTIC_RESTART_COUNT = '0',
  } = process.env;
  const rank = ownRank();
  if (!MASTER_ADDR) {
    throw new InputError("WORLD_SIZE is set, but MASTER_ADDR is not. Set it to rank 0's address.");
  }
  return {
    host: MASTER_ADDR,
    port: wholeNumber('MASTER_PORT', 1, 65_535),
    rank,
    size: worldSize(),
    servesStore: rank === 0 && TORCHELASTIC_USE_AGENT_STORE !== 'True',
    attempt: TORCHELASTIC_RESTART_COUNT,
    interface: GLOO_SOCKET_IFNAME.split(',')[0],
    timeoutMs: 1000 * wholeNumber('SPARSETORCH_TIMEOUT', 1, 1_000_000, DEFAULT_TIMEOUT_SECONDS),
  };
}
