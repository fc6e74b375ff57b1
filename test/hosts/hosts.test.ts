// The packed runtime in Node and in Chromium, as it is and after each bundler. test/platforms has the other hosts.
import fs from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';
import { gzipSync } from 'node:zlib';
import { nodeFileTrace } from '@vercel/nft';
import * as esbuild from 'esbuild';
import { chromium } from 'playwright-core';
import { exportRuntime, models, randint } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import * as vite from 'vite';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import webpack from 'webpack';
import { node, root, scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';
import { expectSameAnswers, writeCases } from './cases.js';
import { installedProject } from './project.js';
import { addPage, installed, ISOLATION, serve, STRICT_POLICY, unbundledSite, under } from './site.js';

let project;
let cases;
let expected;
const inProject = (name) => path.join(project, name);

// A test and no hook, since the models are made in scratch folders.
test('the tarball installs', { timeout: 600_000 }, async () => {
  project = installedProject('own');
  cases = inProject('cases');
  expected = await writeCases(cases, { areReal: false });
  expect(Object.keys(expected)).toHaveLength(8);
});

async function expectAnswers(script, backend, { args = [], warning = '' } = {}) {
  const { status, stdout, stderr } = await node([script, cases, ...args], { env: { PATH: '' } });
  expect([status, stderr]).toEqual([0, warning]);
  expect(JSON.parse(stdout).backend).toBe(backend);
  expectSameAnswers(JSON.parse(stdout).answers, expected);
}

const oneWarning = (cause) =>
  expect.stringMatching(new RegExp(`^sparsetorch: .*${cause}.* WebAssembly runs instead.*\n$`));

describe('Node', () => {
  test('runs the native engine by default', () => expectAnswers(inProject('server.js'), 'native'));
  test('runs WebAssembly when asked', () =>
    expectAnswers(inProject('server.js'), 'wasm', { args: ['wasm'] }));

  /** A copy of the project, and its native engine's file. */
  function copied() {
    const folder = scratch();
    fs.cpSync(project, folder, { recursive: true });
    const prebuilds = path.join(folder, 'node_modules/sparsetorch-runtime/prebuilds');
    return {
      script: path.join(folder, 'server.js'),
      addon: path.join(prebuilds, fs.readdirSync(prebuilds)[0]),
    };
  }

  test.each([
    ['is missing', (file) => fs.rmSync(file)],
    ['does not work here', (file) => fs.writeFileSync(file, 'no library')],
  ])('falls back with one warning if the binary %s, unless told to insist', async (cause, damage) => {
    const { script, addon } = copied();
    damage(addon);
    await expectAnswers(script, 'wasm', { warning: oneWarning(cause) });
    expect((await node([script, cases, 'native'])).stderr).toMatch(new RegExp(`SetupError: .*${cause}`));
  });

  test('falls back if the binary gives a wrong answer', async () => {
    const faulty = `const open = process.dlopen;
      process.dlopen = (module, file) => {
        open(module, file);
        const { runNow } = module.exports;
        module.exports.runNow = (batch, handle) => { runNow(batch, handle); batch.outputs[1][77]++; };
      };
      await import('./server.js');`;
    await expectAnswers(writeFile('faulty.js', faulty, project), 'wasm', {
      warning: oneWarning('wrong answer'),
    });
  });

  test('ends with an open model in its workers', async () => {
    const program = `import { Pipeline } from 'sparsetorch-runtime';
      const pipeline = await Pipeline.create({ modelPath: 'cases/text-classification.safetensors', backend: 'wasm' });
      console.log((await pipeline.predict(Array(9000).fill('a good film, and a long one'))).length);`;
    expect(await node([writeFile('open.js', program, project)], { cwd: project })).toMatchObject({
      status: 0,
      stdout: '9000\n',
    });
  });
});

async function withEsbuild(entry, outfile, options) {
  const { warnings } = await esbuild.build({
    entryPoints: [inProject(entry)],
    bundle: true,
    outfile,
    ...options,
  });
  expect(warnings).toEqual([]);
  return outfile;
}

async function withWebpack(entry, outfile, options) {
  const output = { path: path.dirname(outfile), filename: path.basename(outfile) };
  const stats = await promisify(webpack)({
    mode: 'production',
    context: project,
    entry: `./${entry}`,
    output,
    ...options,
  });
  expect(stats.toJson()).toMatchObject({ errors: [], warnings: [] });
  return outfile;
}

async function withVite(folder, options) {
  const logger = vite.createLogger('silent');
  const warnings = [];
  logger.warn = (message) => warnings.push(message);
  logger.warnOnce = logger.warn;
  await vite.build({
    ...options,
    root: project,
    customLogger: logger,
    logLevel: 'warn',
    build: { outDir: folder, emptyOutDir: true, ...options.build },
  });
  expect(warnings).toEqual([]);
}

describe('a server, far from node_modules', () => {
  test.each(['cjs', 'esm'])(
    'after esbuild as %s runs WebAssembly, or the binary if that is copied',
    async (format) => {
      const folder = scratch();
      const name = format === 'cjs' ? 'server.cjs' : 'server.mjs';
      const script = await withEsbuild('server.js', path.join(folder, name), { platform: 'node', format });
      await expectAnswers(script, 'wasm', { warning: oneWarning('prebuilds folder') });
      fs.cpSync(inProject('node_modules/sparsetorch-runtime/prebuilds'), path.join(folder, 'prebuilds'), {
        recursive: true,
      });
      await expectAnswers(script, 'native');
    },
  );

  test('after webpack runs both engines', async () => {
    const script = await withWebpack('server.js', path.join(scratch(), 'server.js'), { target: 'node' });
    await expectAnswers(script, 'native');
    await expectAnswers(script, 'wasm', { args: ['wasm'] });
  });

  test('after Vite, with the package inlined, runs WebAssembly', async () => {
    const folder = scratch();
    await withVite(folder, { ssr: { noExternal: true }, build: { ssr: 'server.js' } });
    writeFile('package.json', '{ "type": "module" }', folder);
    await expectAnswers(path.join(folder, 'server.js'), 'wasm', { warning: oneWarning('prebuilds folder') });
  });

  test('after @vercel/nft runs both engines, and has no sharp', async () => {
    const sharp = inProject('node_modules/sharp');
    writeFile('index.js', '', sharp);
    onTestFinished(() => fs.rmSync(sharp, { recursive: true }));
    const { fileList } = await nodeFileTrace([inProject('server.js')], { base: project });
    const folder = scratch();
    for (const name of fileList) fs.cpSync(inProject(name), path.join(folder, name));
    expect([...fileList].filter((name) => name.includes('sharp'))).toEqual([]);
    await expectAnswers(path.join(folder, 'server.js'), 'native');
    await expectAnswers(path.join(folder, 'server.js'), 'wasm', { args: ['wasm'] });
  });
});

describe.skipIf(!installed('chromium'))('a page in Chromium', () => {
  let browser;
  beforeAll(async () => void (browser = await chromium.launch({ executablePath: installed('chromium') })));
  afterAll(() => browser.close());

  async function visit(folder, { headers = {}, before = undefined } = {}) {
    const site = await serve(folder, headers);
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    if (before) await page.addInitScript(before);
    await page.goto(site.address);
    return { page, ...site };
  }

  async function expectPageAnswers(folder, options, rest) {
    const site = await visit(folder, options);
    const { answers, ...result } = await site.result;
    expect(result).toEqual({ backend: 'wasm', problems: [], ...rest });
    expectSameAnswers(answers, expected);
    return site.requests.filter((name) => name.includes('wasm-'));
  }

  const strictly = { headers: under(STRICT_POLICY) };

  test('runs in workers under a strict policy, and downloads one build', async () => {
    const builds = await expectPageAnswers(unbundledSite(project, cases), strictly, { workers: ['http:'] });
    expect(builds).toEqual(['/runtime/wasm-relaxed.js']);
  });

  test.each([
    ['copies', {}],
    ['one shared memory', ISOLATION],
  ])('shares a bulk call among workers with %s, and changes no result', async (_, headers) => {
    const folder = unbundledSite(project, cases);
    const config = {
      hidden_size: 256,
      intermediate_size: 1024,
      architectures: ['BertForTokenClassification'],
    };
    const model = models.fromPretrained(tinyEncoder('bert', config)).eval();
    await exportRuntime(model, randint(4, 30, [2, 8]), {
      outputDir: path.join(folder, 'tagger'),
      int8: true,
    });
    const { page, result, requests } = await visit(folder, { headers });
    expectSameAnswers((await result).answers, expected);
    const workersSoFar = () => page.evaluate('workerCount');
    const before = await workersSoFar();
    const answers = await page.evaluate(`(async () => {
      const texts = Array.from({ length: 1500 }, (_, at) => 'a good film '.repeat(1 + (at % 9)) + at);
      const answers = [];
      for (const threads of [1, 3]) {
        const pipeline = await runtime.Pipeline.create({ modelPath: 'tagger/', threads });
        answers.push(await pipeline.predict(texts), await pipeline.predict(texts.slice(0, 1)), await pipeline.predict(texts));
      }
      return answers.map((own) => JSON.stringify(own));
    })()`);
    expect(new Set(answers).size).toBe(2);
    expect(requests).toContain('/tagger/runtime.safetensors');
    await expect.poll(workersSoFar).toBe(before + 4);
  });

  test('runs with no workers and no relaxed SIMD', async () => {
    const before = 'delete window.Worker; WebAssembly.validate = () => false;';
    const builds = await expectPageAnswers(unbundledSite(project, cases), { before }, { workers: [] });
    expect(builds).toEqual(['/runtime/wasm-simd.js']);
  });

  test('says so if the policy allows no worker, or no WebAssembly', async () => {
    const headers = under(`${STRICT_POLICY}; worker-src 'none'`);
    const problems = expect.arrayContaining([expect.stringContaining('No worker could start')]);
    await expectPageAnswers(
      unbundledSite(project, cases),
      { headers },
      { workers: expect.anything(), problems },
    );
    const { result } = await visit(unbundledSite(project, cases), { headers: under("default-src 'self'") });
    expect((await result).error).toMatch(/^SetupError: .*must allow 'wasm-unsafe-eval'/s);
  });

  test.each(['iife', 'esm'])('after esbuild as %s has both builds in under 250 kB', async (format) => {
    const folder = scratch();
    const script = await withEsbuild('page.js', path.join(folder, 'page.js'), { format, minify: true });
    expect(gzipSync(fs.readFileSync(script)).length).toBeLessThan(250_000);
    const type = format === 'esm' ? 'module' : 'text/javascript';
    await expectPageAnswers(addPage(folder, cases, type), {}, { workers: ['blob:'] });
  });

  test('after webpack runs under a strict policy', async () => {
    const folder = scratch();
    await withWebpack('page.js', path.join(folder, 'page.js'), {});
    await expectPageAnswers(addPage(folder, cases, 'text/javascript'), strictly, { workers: ['http:'] });
  });

  test('after Vite runs under a strict policy', async () => {
    const folder = scratch();
    writeFile('index.html', '<!doctype html><script type="module" src="./page.js"></script>', project);
    await withVite(folder, {});
    fs.symlinkSync(cases, path.join(folder, 'cases'));
    await expectPageAnswers(folder, strictly, { workers: ['http:'] });
  });

  test('tells of progress, and takes an image as a URL, a Blob or ImageData', async () => {
    const folder = unbundledSite(project, cases);
    fs.copyFileSync(path.join(root, 'test/fixtures/portrait.jpg'), path.join(folder, 'portrait.jpg'));
    const { page, result } = await visit(folder);
    await result;
    const { progress, results, refusal } = await page.evaluate(`(async () => {
      const progress = [];
      const options = { modelPath: 'cases/images.safetensors', onProgress: (own) => progress.push(own) };
      const pipeline = await runtime.Pipeline.create({ task: 'image-classification', ...options });
      const blob = await (await fetch('portrait.jpg')).blob();
      const bitmap = await createImageBitmap(blob, { colorSpaceConversion: 'none' });
      const canvas = new OffscreenCanvas(bitmap.width, bitmap.height).getContext('2d');
      canvas.drawImage(bitmap, 0, 0);
      const results = await pipeline.predict(['portrait.jpg', blob, canvas.getImageData(0, 0, bitmap.width, bitmap.height)]);
      return { progress, results, refusal: await pipeline.predict(new Blob(['text'])).catch(String) };
    })()`);
    const modelPath = path.join(cases, 'images.safetensors');
    const { size } = fs.statSync(modelPath);
    expect(progress.at(-1)).toEqual({ loaded: size, total: size });
    const pipeline = await Pipeline.create({ task: 'image-classification', modelPath });
    const { label, score } = await pipeline.predict(path.join(folder, 'portrait.jpg'));
    expect(results).toMatchObject(Array(3).fill({ label, score: expect.closeTo(score, 2) }));
    expect(refusal).toMatch(/^InputError: Cannot read the image/);
  });
});
