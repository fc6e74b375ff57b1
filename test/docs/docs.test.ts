// Checks the types of the manual's blocks, and runs them as they are written.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { promisify } from 'node:util';
import { ScheduledModifierManager } from 'sparsetorch';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { node, root, writeFile } from '../helpers.js';
import { blocksOf, PAGES, textOf } from './pages.js';
import { emptyProject, provideStandIns } from './stand-ins.js';

const COMPILER = {
  strict: true,
  noEmit: true,
  allowJs: true,
  checkJs: true,
  skipLibCheck: true,
  module: ts.ModuleKind.NodeNext,
  target: ts.ScriptTarget.ES2022,
  types: ['node'],
};

const isScript = ({ language }) => ['js', 'ts'].includes(language);
/** Setting up is for scripts/check-install.sh. */
const isRun = ({ language, code }) =>
  !['text', 'dockerfile', 'html'].includes(language) && !code.startsWith('npm ');

async function freePort() {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as net.AddressInfo;
  await once(server.close(), 'close');
  return String(port);
}

async function runBlock(language, code, folder) {
  const savedAs = /^\/\/ (\S+\.mjs)\n/.exec(code)?.[1];
  if (savedAs) {
    // A later command runs it.
    writeFile(savedAs, code, folder);
  } else if (language === 'yaml') {
    const { modifiers } = ScheduledModifierManager.fromYaml(writeFile('recipe.yaml', code, folder));
    expect(modifiers).not.toEqual([]);
  } else if (language === 'sh') {
    const env = { ...process.env, npm_config_offline: 'true', npm_config_yes: 'false' };
    await promisify(execFile)('bash', ['-ec', code], { cwd: folder, env });
  } else {
    expect(['js', 'ts']).toContain(language);
    const compilerOptions = { target: COMPILER.target, module: ts.ModuleKind.ESNext };
    const script = language === 'ts' ? ts.transpileModule(code, { compilerOptions }).outputText : code;
    const { status, stderr } = await node([writeFile('block.mjs', script, folder)], { cwd: folder });
    expect(status, `${code}\n${stderr}`).toBe(0);
  }
}

test('every script passes a strict type check by itself, and a JavaScript one as TypeScript too', () => {
  const folder = emptyProject();
  const files = PAGES.flatMap((page) =>
    blocksOf(page)
      .filter(isScript)
      .flatMap(({ language, code }, at) =>
        [...new Set([language, 'ts'])].map((kind) =>
          writeFile(`${page}/${at}-${kind}.m${kind}`, code, folder),
        ),
      ),
  );
  const program = ts.createProgram(files, { ...COMPILER, typeRoots: [`${folder}/node_modules/@types`] });
  const errors = files.flatMap((file) => ts.getPreEmitDiagnostics(program, program.getSourceFile(file)));
  const host = { getCanonicalFileName: String, getCurrentDirectory: () => folder, getNewLine: () => '\n' };
  expect(files).not.toEqual([]);
  expect(ts.formatDiagnostics(errors, host)).toBe('');
});

test.each(PAGES.filter((page) => blocksOf(page).some(isRun)))('the blocks of %s run', async (page) => {
  const port = await freePort();
  let folder = emptyProject();
  for (const block of blocksOf(page).filter(isRun)) {
    // A page's blocks build on each other, but the reference's examples stand alone.
    if (page.startsWith('docs/api/')) folder = emptyProject();
    // A search takes all the time that it is given.
    const brief = block.code.replace(/(?<=time:? '?)\d+m/g, '3s').replace(/\b3000\b/g, port);
    // An untrained stand-in needs larger steps to learn anything.
    const code = brief.replace('--learning-rate 2e-4', '--learning-rate 1e-2');
    await provideStandIns(code, folder);
    await runBlock(block.language, code, folder);
  }
});

test.each(PAGES)('the links of %s lead somewhere', (page) => {
  const anchorsOf = (file) =>
    [...textOf(file).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const prose = textOf(page).replace(/^```[^]*?^```|`[^`\n]+`/gm, 'code');
  const broken = [...prose.matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g)].filter(([, name, anchor]) => {
    const file = name ? path.join(path.dirname(page), name) : page;
    return !fs.existsSync(path.join(root, file)) || (anchor && !anchorsOf(file).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});
