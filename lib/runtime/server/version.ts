/** The package's, for a server that has no files to read it from. A test holds the two together. */
export const VERSION = '0.3.0';
