/** A function in bench/peers, or work done in this process. */
export interface Peer {
  label: string;
  run: string | (() => () => void);
  /** Needs the discontinued Neural Magic packages, and is left out without them. */
  neuralMagic?: boolean;
}

/** One piece of work, done here and by each peer. */
export interface Case {
  name: string;
  work: string;
  peers: Peer[];
  /** Operations in one call, for work too short to time alone. */
  operations?: number;
  /** Calls in one turn; more than one lets each side warm the caches. */
  calls?: number;
  repeats?: number;
  /** Builds the inputs, and returns the function to time, or its name in bench/peers. Peers find what it leaves in `folder`. */
  prepare(folder: string): (() => void) | Promise<(() => void) | string>;
}
