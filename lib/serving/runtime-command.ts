// The command of sparsetorch-runtime, which has no library to parse its flags.
import { parseArgs } from 'node:util';
import { codeOf, InputError, messageOf } from '../runtime/support/errors.js';
import { keysOf } from '../runtime/support/objects.js';
import { VERSION } from '../runtime/server/version.js';
import { helpOf, serve, SERVE_FLAGS, type ServeFlags, spelt } from './serve.js';

const USER_MISTAKE = 2;
const FLAG_WIDTH = 30;

function usage(): string {
  const flags = keysOf(SERVE_FLAGS).map((name) => [
    `--${spelt(name)} <${SERVE_FLAGS[name].value}>`,
    helpOf(name),
  ]);
  const lines = [...flags, ['--json', 'print the address and the models as JSON']];
  return [
    'Usage: sparsetorch-runtime serve MODEL... [options]\n',
    'Serves models over HTTP. A model is a folder, a runtime.safetensors or a URL, and NAME=MODEL names it.\n',
    ...lines.map(([flag, help]) => `  ${flag.padEnd(FLAG_WIDTH)}${help}`),
  ].join('\n');
}

async function run(args: string[]): Promise<void> {
  const names = keysOf(SERVE_FLAGS);
  const { values, positionals } = parseArgs({
    args: args.map((arg) => arg.replace(/^--[\w-]+/, (flag) => flag.replaceAll('_', '-'))),
    allowPositionals: true,
    options: {
      ...Object.fromEntries(names.map((name) => [spelt(name), { type: 'string' as const }])),
      json: { type: 'boolean' },
      help: { type: 'boolean', short: 'h' },
      version: { type: 'boolean' },
    },
  });
  if (values.version) return console.log(VERSION);
  if (values.help) return console.log(usage());
  const [command, ...models] = positionals;
  if (command !== 'serve' || models.length === 0) throw new InputError(`Say what to serve.\n\n${usage()}`);
  const flags = names.map((name) => [name, (values as Record<string, unknown>)[spelt(name)]]);
  await serve(models, { ...(Object.fromEntries(flags) as ServeFlags), json: values.json });
}

try {
  await run(process.argv.slice(2));
} catch (error) {
  if (!(error instanceof InputError) && !codeOf(error)?.startsWith('ERR_PARSE_ARGS')) throw error;
  console.error(`error: ${messageOf(error)}`);
  process.exitCode = USER_MISTAKE;
}
