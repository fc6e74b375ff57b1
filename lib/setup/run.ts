import { spawn, spawnSync } from 'node:child_process';
import { createInterface } from 'node:readline';

/** The first line that `command --version` prints, if the command exists. */
export function versionOf(command: string, args: string[] = []): string | undefined {
  const { status, stdout } = spawnSync(command, [...args, '--version'], { encoding: 'utf8' });
  return status === 0 ? stdout.split('\n')[0] : undefined;
}

/** Prints a line of progress to stderr. */
export function say(message: string): void {
  process.stderr.write(`${message}\n`);
}

/** Runs a tool without a shell, showing the lines that match `shown`. Resolves to all its output. */
export function run(
  command: string,
  args: string[],
  shown?: RegExp,
): Promise<{ ok: boolean; output: string[] }> {
  return new Promise((resolve) => {
    const child = spawn(command, args, { stdio: ['ignore', 'pipe', 'pipe'] });
    const output: string[] = [];
    for (const input of [child.stdout, child.stderr]) {
      createInterface({ input }).on('line', (line) => {
        output.push(line);
        if (shown?.test(line)) say(`  ${line.trim()}`);
      });
    }
    child.on('error', (error) => resolve({ ok: false, output: [error.message] }));
    child.on('close', (status) => resolve({ ok: status === 0, output }));
  });
}
