/** A share from 0 to 1 as, say, `12.5%`. */
export function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}

/** A size in kB, or from 10 MB on in MB. */
export function kilobytes(bytes: number): string {
  return bytes < 1e7
    ? `${Math.round(bytes / 1e3).toLocaleString('en')} kB`
    : `${Math.round(bytes / 1e6).toLocaleString('en')} MB`;
}

/** A size in MB, to three digits, for sizes that stand side by side. */
export function megabytes(bytes: number): string {
  return `${(bytes / 1e6).toLocaleString('en', { maximumSignificantDigits: 3 })} MB`;
}
