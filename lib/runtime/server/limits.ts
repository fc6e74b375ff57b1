/** What one request may be. */
export interface Limits {
  /** Of its body. */
  maxBodyBytes: number;
  /** Its texts, documents or images. */
  maxInputs: number;
  maxImagePixels: number;
  /** How long its body may take to arrive. */
  timeoutSeconds: number;
}

/** Unless others are given. */
export const DEFAULT_LIMITS: Limits = {
  maxBodyBytes: 8_000_000,
  maxInputs: 2048,
  maxImagePixels: 25_000_000,
  timeoutSeconds: 30,
};

/** No route's body has lists and objects nested deeper. */
export const MOST_NESTING = 8;
