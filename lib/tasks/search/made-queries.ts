// Text like a user's queries, made from passages.

const WORD = /[\p{L}\p{M}\p{N}]+/gu;
const SENTENCE_END = /(?<=[.!?\u3002])\s+|\n+/u;
const WORDS = { least: 3, most: 12, ofSentence: 24 };
/** Of scripts without spaces, about this many characters make a word. */
const CHARACTERS_IN_A_WORD = 2;
/** Further on, no model reads a passage. */
const MOST_CHARACTERS = 4000;
/** People ask with words that passages lack. */
const QUESTION_STARTS = [
  ...['what is', 'what are the', 'how to', 'how do I', 'how does', 'why is', 'which', 'where can I find'],
  ...['can', 'is there any', 'who', 'when was', 'has anyone', 'is it possible to', 'best way to'],
];
const QUESTION_SHARE = 0.35;

/** A text to be found. */
export interface Passage {
  document: string;
  title?: string;
}

function wordsIn(text: string): string[] {
  if (/\s/.test(text.trim())) return text.match(WORD) ?? [];
  return text.match(new RegExp(`.{1,${CHARACTERS_IN_A_WORD}}`, 'gu')) ?? [];
}

/** Makes one query after another from a passage: a title, a sentence, a short span, or some of its words. */
export function queryMaker({ document, title }: Passage, uniform: () => number): () => string {
  const text = document.slice(0, MOST_CHARACTERS);
  const space = /\s/.test(text.trim()) ? ' ' : '';
  const words = wordsIn(text);
  const sentences = text
    .split(SENTENCE_END)
    .map(wordsIn)
    .filter(({ length }) => length >= WORDS.least);
  const below = (count: number): number => Math.floor(uniform() * count);
  const someLength = (): number => WORDS.least + below(WORDS.most - WORDS.least + 1);
  const spanOf = (all: string[], length: number): string[] => {
    const start = below(Math.max(1, all.length - length + 1));
    return all.slice(start, start + length);
  };
  const kinds = [
    (): string[] => (title ? wordsIn(title) : (sentences.at(0) ?? words)).slice(0, WORDS.ofSentence),
    (): string[] => spanOf(sentences.at(below(sentences.length)) ?? words, WORDS.ofSentence),
    (): string[] => spanOf(words, someLength()),
    (): string[] => spanOf(words, 2 * someLength()).filter(() => uniform() < 0.5),
  ];
  let made = below(kinds.length);
  return () => {
    const query = kinds[made++ % kinds.length]().join(space) || text.slice(0, 40);
    const asks = space !== '' && uniform() < QUESTION_SHARE;
    return asks ? `${QUESTION_STARTS[below(QUESTION_STARTS.length)]} ${query}` : query;
  };
}
