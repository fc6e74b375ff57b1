/** One piece of work, done here and by the function of the same name in bench/peers. */
export interface Case {
  name: string;
  work: string;
  peer: string;
  /** The least speed-up that the project promises. */
  goal: number;
  /** Operations in one call, for work too short to time alone. */
  operations?: number;
  repeats?: number;
  /** Builds the inputs, and returns the function to time. */
  prepare(): () => void;
}
