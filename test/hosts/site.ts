// A static site on loopback, whose page posts a result.
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import path from 'node:path';
import { json } from 'node:stream/consumers';
import sirv from 'sirv';
import { onTestFinished } from 'vitest';
import { scratch, writeFile } from '../helpers.js';

/** No eval, no inline script, and nothing from another place, blob: included. */
export const STRICT_POLICY = "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'";

export const under = (policy) => ({ 'Content-Security-Policy': policy });

/** With these, a page's workers may share memory. */
export const ISOLATION = {
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Embedder-Policy': 'require-corp',
};

/** A command's path, if it is installed. */
export const installed = (command) =>
  process.env.PATH.split(path.delimiter)
    .map((folder) => path.join(folder, command))
    .find(fs.existsSync);

export async function serve(folder, headers = {}) {
  const serveFile = sirv(folder, { dev: true });
  const requests = [];
  let report;
  const result = new Promise((resolve) => (report = resolve));
  const server = http.createServer((request, response) => {
    requests.push(request.url);
    if (request.url === '/result')
      return json(request)
        .then(report)
        .finally(() => response.end());
    response.setHeaders(new Map(Object.entries(headers)));
    serveFile(request, response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const { port } = server.address();
  return { port, address: `http://127.0.0.1:${port}/`, result, requests };
}

/** Gives a folder of scripts the cases, and a page that runs page.js. */
export function addPage(folder, cases, type = 'module') {
  fs.symlinkSync(cases, path.join(folder, 'cases'));
  writeFile('index.html', `<!doctype html><script type="${type}" src="page.js"></script>`, folder);
  return folder;
}

/** The page with no bundler: the package's own files, by a relative import. */
export function unbundledSite(project, cases) {
  const folder = scratch();
  fs.symlinkSync(path.join(project, 'node_modules/sparsetorch-runtime'), path.join(folder, 'runtime'));
  fs.copyFileSync(path.join(project, 'answers.js'), path.join(folder, 'answers.js'));
  const script = fs.readFileSync(path.join(project, 'page.js'), 'utf8');
  writeFile('page.js', script.replace("'sparsetorch-runtime'", "'./runtime/web.js'"), folder);
  return addPage(folder, cases);
}
