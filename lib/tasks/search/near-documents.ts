// The documents that a search by words would hand a reranker: Okapi BM25 (Robertson and Zaragoza, 2009).
import { range, sum } from '../../common/numbers.js';
import { getOrAdd } from '../../common/objects.js';

const K1 = 1.2;
const B = 0.75;
/** A word that more of the documents have tells little, and takes the most time. */
const COMMONEST = { share: 0.2, documents: 200 };

const termsOf = (text: string): string[] =>
  text.toLowerCase().match(/\p{Ideographic}|[\p{L}\p{M}\p{N}]+/gu) ?? [];

/** Makes the function that gives the positions of a query's nearest documents, best first. */
export function nearDocumentFinder(documents: readonly string[]): (query: string, count: number) => number[] {
  const counts = new Map<string, Map<number, number>>();
  const lengths = documents.map((document, at) => {
    const terms = termsOf(document);
    for (const term of terms) {
      const own = getOrAdd(counts, term, () => new Map<number, number>());
      own.set(at, (own.get(at) ?? 0) + 1);
    }
    return terms.length;
  });
  const meanLength = sum(lengths) / lengths.length;
  const mostDocuments = Math.max(COMMONEST.documents, COMMONEST.share * documents.length);
  return (query, count) => {
    const scores = new Map<number, number>();
    for (const term of new Set(termsOf(query))) {
      const own = counts.get(term);
      if (!own || own.size > mostDocuments) continue;
      const rarity = Math.log(1 + (documents.length - own.size + 0.5) / (own.size + 0.5));
      for (const [at, times] of own) {
        const weight = (times * (K1 + 1)) / (times + K1 * (1 - B + (B * lengths[at]) / meanLength));
        scores.set(at, (scores.get(at) ?? 0) + rarity * weight);
      }
    }
    const found = [...scores].sort(([, a], [, b]) => b - a).map(([at]) => at);
    const anyOthers = range(Math.min(documents.length, 2 * count)).filter((at) => !scores.has(at));
    return [...found, ...anyOthers].slice(0, count);
  };
}
