// Search in SQLite: long texts are split, and each piece's vector is stored in a byte for each value.
// npm install libsql sqlite-vec
// node examples/sqlite-search.js sentence-transformers/all-MiniLM-L6-v2 "your question" docs/*.md
import fs from 'node:fs';
import Database from 'libsql'; // better-sqlite3 has the same calls.
import { Pipeline } from 'sparsetorch';
import * as sqliteVec from 'sqlite-vec';

const [modelPath, question, ...files] = process.argv.slice(2);
const embedder = await Pipeline.create({ task: 'feature-extraction', modelPath });
const bytesOf = (vector) => Buffer.from(vector.buffer);

const database = new Database(':memory:'); // Or a file's name, to keep the index.
sqliteVec.load(database);
database.exec(`
  CREATE VIRTUAL TABLE pieces USING vec0(
    embedding int8[${embedder.dimensions}] distance_metric=cosine, +file TEXT, +start INTEGER, +text TEXT
  )`);

const insert = database.prepare(
  'INSERT INTO pieces(embedding, file, start, text) VALUES (vec_int8(?), ?, ?, ?)',
);
for (const file of files) {
  const text = fs.readFileSync(file, 'utf8');
  const pieces = await embedder.predict(text, {
    promptName: 'document',
    precision: 'int8',
    tooLong: 'split',
  });
  for (const { start, end, result } of pieces)
    insert.run([bytesOf(result), file, BigInt(start), text.slice(start, end)]);
}

const query = await embedder.predict(question, { promptName: 'query', precision: 'int8' });
const nearest = database.prepare(
  'SELECT file, start, text FROM pieces WHERE embedding MATCH vec_int8(?) AND k = 3 ORDER BY distance',
);
for (const { file, start, text } of nearest.all([bytesOf(query)])) {
  console.log(`${file}, from character ${start}: ${text.replace(/\s+/g, ' ').slice(0, 200)}`);
}
