// Semantic search: vectors find a few candidates quickly, and a reranker reads those with the query.
// node examples/semantic-search.js "your question"
import { Pipeline } from 'sparsetorch';
import { VectorIndex } from 'sparsetorch/runtime';

const query = process.argv[2] ?? 'I forgot how to log in';
const documents = [
  'To reset a forgotten password, choose "Trouble signing in" and follow the link that we email you.',
  'Refunds reach the card that you paid with within five working days.',
  'You can close your account at any time, under Settings.',
  'Parcels to other countries take up to two weeks, and can be tracked online.',
  'Invoices for each month can be downloaded as PDF files.',
  'Our shops are open from nine to six, except on Sundays.',
];

const embedder = await Pipeline.create({
  task: 'feature-extraction',
  modelPath: 'sentence-transformers/all-MiniLM-L6-v2',
});
const reranker = await Pipeline.create({
  task: 'text-ranking',
  modelPath: 'cross-encoder/ms-marco-MiniLM-L6-v2',
});

// Once, ahead of time. With a length of 1, the vectors' dot product is their cosine.
const index = await VectorIndex.create(
  await embedder.predict(documents, { promptName: 'document', normalize: true }),
);

const wanted = await embedder.predict(query, { promptName: 'query' });
const candidates = (await index.search(wanted, { topK: 3 })).map((found) => documents[found.index]);

console.log(query);
for (const { index: at, score } of await reranker.predict({ query, documents: candidates })) {
  console.log(`${score.toFixed(1).padStart(6)}  ${candidates[at]}`);
}
