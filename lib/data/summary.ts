// What a command understood of its data, printed before any work.
import { listSome, tell } from '../common/errors.js';
import { definedOnly } from '../common/objects.js';

const MOST_CLASSES = 20;

/** Such as `1,024 rows`. */
export function counted(count: number, noun: string): string {
  const plural = `${noun.replace(/(?<=[^aeiou])y$/, 'ie')}s`;
  return `${count.toLocaleString('en')} ${count === 1 ? noun : plural}`;
}

/** Each class with its count. */
export function describeClasses(names: readonly string[], counts: readonly number[]): string {
  return listSome(
    names.map((name, index) => `${name} (${counts[index].toLocaleString('en')})`),
    MOST_CLASSES,
  );
}

/** Prints topics with what is known of each, and then the notes. */
export function tellSummary(topics: Record<string, string | undefined>, notes: readonly string[]): void {
  const lines = [...Object.entries(definedOnly(topics)), ...notes.map((note) => ['note', note])];
  tell(lines.map(([topic, text]) => `${topic.padEnd(12)}${text}`));
}
