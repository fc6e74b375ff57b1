/** The likeliest class with its probability, and the likeliest few, best first. */
export interface ImageClassification {
  label: string;
  score: number;
  top: { label: string; score: number }[];
  /** From a model that `learn` made: true for an image that is ambiguous, or unlike every class. */
  unsure?: boolean;
}
