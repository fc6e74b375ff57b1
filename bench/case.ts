// Tables whose rows are pieces of work, each done here and by some peers.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { duration, speedUp, type Turns } from './figures.js';
import { startPeer } from './python-peers.js';
import type { Table } from './table.js';
import { inProcess, type Side, timeInTurns } from './turns.js';

/** A function in bench/peers, or work done in this process. Either checks its outputs against ours first. */
export interface Peer {
  label: string;
  run: string | ((folder: string) => () => void);
  /** Needs the discontinued Neural Magic packages. */
  neuralMagic?: boolean;
}

/** One piece of work, done here and by each peer. */
export interface Case {
  name: string;
  work: string;
  peers: Peer[];
  /** Operations in one call, for work too short to time alone. */
  operations?: number;
  /** Calls in one turn; more than one lets each side warm the caches. */
  calls?: number;
  repeats?: number;
  /** Leaves the inputs and our outputs in `folder`. Returns the function to time, or its name in bench/peers. */
  prepare(folder: string): (() => void) | Promise<(() => void) | string>;
}

const neuralMagicPython = process.env.BENCH_NEURAL_MAGIC_PYTHON;

/** Our seconds for one operation, then each peer's. */
async function measure(bench: Case, peers: Peer[], python: string): Promise<Turns[]> {
  const { calls = 1, operations = 1, repeats = 11 } = bench;
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-bench-'));
  const sideOf = (work: string | (() => void), interpreter: string): Side => {
    if (typeof work === 'string') return startPeer(interpreter, work, folder, calls);
    return inProcess(() => {
      for (let call = 0; call < calls; call++) work();
    });
  };
  try {
    const ours = sideOf(await bench.prepare(folder), python);
    const others = peers.map(({ run, neuralMagic }) =>
      sideOf(typeof run === 'string' ? run : run(folder), (neuralMagic && neuralMagicPython) || python),
    );
    const sides = await timeInTurns([ours, ...others], repeats);
    return sides.map((turns) => turns.map((seconds) => seconds / calls / operations));
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

/** A row for each case and peer. */
export function tableOfCases(cases: Case[], packages: string[]): Table {
  return {
    columns: ['Work', 'Ours:', 'Peer', 'Theirs:', 'Speed-up:'],
    cases: cases.map(({ name }) => name),
    peers: packages,
    async *rows({ python, isWanted }) {
      for (const bench of cases.filter(({ name }) => isWanted(name))) {
        const installed = bench.peers.filter(({ neuralMagic }) => !neuralMagic || neuralMagicPython);
        const [ours, ...others] = await measure(bench, installed, python);
        for (const [at, peer] of bench.peers.entries()) {
          const own = at === 0 ? [bench.work, duration(ours)] : ['', ''];
          const theirs = others[installed.indexOf(peer)];
          const figures = installed.includes(peer)
            ? [duration(theirs), speedUp(ours, theirs)]
            : ['not run', ''];
          yield [...own, peer.label, ...figures];
        }
      }
    },
  };
}
