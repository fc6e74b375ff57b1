// Int8 all-MiniLM-L6-v2 in Chromium: the packed runtime beside transformers.js's q8, on STS-B's sentences.
import assert from 'node:assert';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import type { AddressInfo } from 'node:net';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Browser, chromium, type Page } from 'playwright-core';
import sirv from 'sirv';
import { data } from 'sparsetorch';
import { exportOurs, openPeer, PEER_FOLDER, PEER_MODEL } from './embeddings.js';
import { duration, rate, speedUp } from './figures.js';
import { DATA_FOLDER, dataFile } from './inputs.js';
import type { Setting, Table } from './table.js';
import { type Side, timeInTurns } from './turns.js';

const SITE = 'build/bench-browser';
const PEERS = 'scripts/peers/node_modules';
const LEAST_COSINE = 0.97;
/** The browser is busy for a while after it has made a profile. */
const NEW_PROFILE_MILLISECONDS = 1000;

/** The peer has threads only in a page with these. */
const ISOLATION = {
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Embedder-Policy': 'require-corp',
};

interface PageSettings {
  threads: number;
  hidesRelaxedSimd?: boolean;
  /** Ours then shares no memory. The peer keeps them. */
  lacksHeaders?: boolean;
}

const CASES: Record<string, PageSettings & { title: string }> = {
  'browser-1': { title: 'One thread', threads: 1 },
  'browser-2': { title: 'Two threads', threads: 2 },
  'browser-plain-2': { title: 'Two threads, ours with no special headers', threads: 2, lacksHeaders: true },
  'browser-simd-1': { title: 'One thread, no relaxed SIMD', threads: 1, hidesRelaxedSimd: true },
  'browser-simd-2': { title: 'Two threads, no relaxed SIMD', threads: 2, hidesRelaxedSimd: true },
};

async function buildSite(): Promise<void> {
  fs.rmSync(SITE, { recursive: true, force: true });
  fs.cpSync('bench/page', SITE, { recursive: true });
  const packing = ['scripts/pack-runtime.js', '--platforms', '', '--pack-destination', SITE];
  const tarball = execFileSync(process.execPath, packing, { encoding: 'utf8' }).trim();
  execFileSync('tar', ['-xzf', tarball, '-C', SITE]);
  await openPeer();
  const folders = {
    runtime: path.join(SITE, 'package'),
    ours: exportOurs('int8'),
    peer: PEER_FOLDER,
    transformers: `${PEERS}/@huggingface/transformers/dist`,
    onnxruntime: `${PEERS}/onnxruntime-web/dist`,
  };
  for (const [name, folder] of Object.entries(folders)) {
    fs.symlinkSync(path.resolve(folder), path.join(SITE, name));
  }
}

/** Calls a function of bench/page/embedders.js. */
const inPage = <Result>(page: Page, name: string, argument: unknown): Promise<Result> =>
  page.evaluate<Result>(`bench.${name}(${JSON.stringify(argument)})`);

/** Each turn opens the model in a new profile, with empty caches. The last page stays open. */
class PageSide implements Side {
  page!: Page;

  constructor(
    private readonly browser: Browser,
    private readonly address: string,
    private readonly settings: object,
  ) {}

  async time(): Promise<number> {
    await this.page?.close();
    this.page = await this.browser.newPage();
    await this.page.goto(this.address);
    await sleep(NEW_PROFILE_MILLISECONDS);
    return inPage(this.page, 'firstAnswer', this.settings);
  }

  stop(): void {}

  embedding(batches: string[][]): Side {
    return { time: () => inPage(this.page, 'time', batches), stop: () => undefined };
  }
}

async function checkAgreement(sides: PageSide[], texts: string[]): Promise<void> {
  const [own, other] = await Promise.all(sides.map(({ page }) => inPage<number[][]>(page, 'vectors', texts)));
  const cosines = own.map((vector, row) =>
    vector.reduce((sum, value, at) => sum + value * other[row][at], 0),
  );
  const mean = cosines.reduce((a, b) => a + b) / cosines.length;
  assert(mean > LEAST_COSINE, `The two sides' vectors have a mean cosine of ${mean}.`);
}

async function measure(sides: PageSide[], sentences: string[]): Promise<string[]> {
  const many = sentences.filter((_, at) => at % 12 === 0);
  const few = sentences.filter((_, at) => at % 30 === 0).map((text) => [text]);
  const first = await timeInTurns(sides);
  const bulk = await timeInTurns(sides.map((side) => side.embedding([many])));
  const single = await timeInTurns(sides.map((side) => side.embedding(few)));
  await checkAgreement(sides, many);
  for (const { page } of sides) await page.close();
  return [
    ...[rate(many.length, bulk[0]), speedUp(bulk[0], bulk[1])],
    ...[rate(few.length, single[0]), speedUp(single[0], single[1])],
    ...[duration(first[0]), speedUp(first[0], first[1])],
  ];
}

async function* rows({ isWanted }: Setting): AsyncIterable<string[]> {
  const pairs = await data.readTable(dataFile('stsb/validation.csv'));
  const sentences = pairs.flatMap((row) => Object.values(row).slice(0, 2).map(String));
  await buildSite();
  const serveFile = sirv(SITE, { dev: true });
  const server = http.createServer((request, response) => {
    if (!request.url?.endsWith('?plain')) response.setHeaders(new Map(Object.entries(ISOLATION)));
    serveFile(request, response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const address = `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
  const executablePath = execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim();
  const browser = await chromium.launch({ executablePath });
  try {
    for (const [name, { title, ...settings }] of Object.entries(CASES)) {
      if (!isWanted(name)) continue;
      const peer = { ...settings, isPeer: true, model: PEER_MODEL };
      const ownAddress = settings.lacksHeaders ? `${address}?plain` : address;
      const sides = [new PageSide(browser, ownAddress, settings), new PageSide(browser, address, peer)];
      yield [`${title}, Chromium ${parseInt(browser.version())}`, ...(await measure(sides, sentences))];
    }
  } finally {
    await browser.close();
    server.close();
  }
}

/** What users run in a page today. */
export const browserTable: Table = {
  columns: [
    'Both sides have',
    'In bulk:',
    'Speed-up:',
    'One at a time:',
    'Speed-up:',
    'First answer:',
    'Sooner by:',
  ],
  cases: Object.keys(CASES),
  needs: DATA_FOLDER,
  peers: [],
  rows,
};
