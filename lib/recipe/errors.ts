import { InputError } from '../common/errors.js';

/** A place in a recipe's text. */
export interface Location {
  file: string;
  line?: number;
}

/** `file:line`, or the file alone. */
export function describeLocation({ file, line }: Location): string {
  return line === undefined ? file : `${file}:${line}`;
}

/** A mistake in a recipe. Its message starts with `file:line` where the recipe came from text. */
export class RecipeError extends InputError {
  override name: string = 'RecipeError';
  readonly file: string | undefined;
  readonly line: number | undefined;

  constructor(message: string, location?: Location) {
    super(location ? `${describeLocation(location)}: ${message}` : message);
    this.file = location?.file;
    this.line = location?.line;
  }
}
