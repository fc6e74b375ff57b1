// @ts-check
// npm run example: puts examples/browser and the runtime in build/example, which any static host can serve, and serves it.
import fs from 'node:fs';
import http from 'node:http';
import sirv from 'sirv';
import { writeRuntimePackage } from './packaging/runtime-package.js';

const FOLDER = 'build/example';

fs.rmSync(FOLDER, { recursive: true, force: true });
fs.cpSync('examples/browser', FOLDER, { recursive: true });
await writeRuntimePackage(`${process.cwd()}/${FOLDER}/runtime`, []);
const server = http.createServer(sirv(FOLDER, { dev: true }));
server.listen(Number(process.env.PORT ?? 0), '127.0.0.1', () => {
  const { port } = /** @type {import('node:net').AddressInfo} */ (server.address());
  console.log(`Open http://127.0.0.1:${port}/`);
});
