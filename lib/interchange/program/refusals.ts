// How a file that cannot be opened as a program is refused.
import type { BinaryFile } from '../../common/binary-file.js';
import { InputError, messageOf, printable } from '../../common/errors.js';

/** The file is whole, but cannot be taken. The message goes on from its path. */
export class UnsupportedError extends InputError {}

/** Lists all that a file calls and we lack, each with its count. */
export function refuseOperators(missing: readonly string[], otherFormats: string): void {
  if (missing.length === 0) return;
  const listed = [...new Set(missing)].sort().map((name) => {
    const count = missing.filter((other) => other === name).length;
    return count > 1 ? `${name} (${count} times)` : name;
  });
  throw new UnsupportedError(
    `uses what sparsetorch cannot run: ${printable(listed.join(', '))}. Export the model without those steps, or bring it as ${otherFormats}.`,
  );
}

/** Runs `open`. Whatever else goes wrong in it comes from damage to the file. */
export function blamingFile<Result>(file: BinaryFile, open: () => Result): Result {
  try {
    return open();
  } catch (error) {
    const message = messageOf(error);
    if (error instanceof UnsupportedError) throw new InputError(`${file.path} ${message}`);
    throw message.startsWith(file.path)
      ? error
      : file.damaged(printable(message.split('\n')[0].replace(/\.$/, '')));
  }
}
