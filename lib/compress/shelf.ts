// The trained models on the frontier of accuracy against speed and size, kept for a run with another goal.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { writeAtomically } from '../common/files.js';
import { loadWeights } from '../formats/load-weights.js';
import { openSafetensors, writeSafetensors } from '../formats/safetensors.js';
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { type Candidate, tinyKindOf } from './candidate.js';
import { meritOf } from './goal.js';
import { type Blueprint, blueprintOf, rebuilt } from './students/rebuild.js';

const MOST_MODELS = 5;

/** One model, as search.json lists it. */
export interface Shelved {
  /** Its position among the candidates. */
  candidate: number;
  blueprint: Blueprint;
  /** Its weights. Models with one table of words share that file. */
  files: string[];
}

/** Those that no other beats in both accuracy and merit. Of too many, those nearest to a better neighbour go first. */
export function onFrontier(all: Shelved[], candidates: readonly Candidate[]): Shelved[] {
  const merit = ({ candidate }: Shelved): number => meritOf(candidates[candidate]);
  const share = ({ candidate }: Shelved): number => candidates[candidate].kept.share;
  const left = all
    .filter(
      (own) => !all.some((other) => other !== own && merit(other) >= merit(own) && share(other) > share(own)),
    )
    .sort((a, b) => merit(a) - merit(b));
  // The search goes on from the last that met its budget, and cascades begin with the most accurate tiny student.
  const needed = [
    all.findLast(
      ({ candidate }) =>
        candidates[candidate].meetsBudget &&
        !tinyKindOf(candidates[candidate]) &&
        !candidates[candidate].moves.at(-1)?.quantization?.four_bit_layers,
    ),
    left.find(({ candidate }) => tinyKindOf(candidates[candidate])),
  ].filter((own) => own !== undefined);
  while (new Set([...left, ...needed]).size > MOST_MODELS) {
    const gaps = left.map((own, at) =>
      at === 0 || needed.includes(own) ? Infinity : merit(own) / merit(left[at - 1]),
    );
    left.splice(gaps.indexOf(Math.min(...gaps)), 1);
  }
  return all.filter((own) => left.includes(own) || needed.includes(own));
}

function digestOf(table: Tensor): string {
  const sums = untracked(() => [table.sum(0).tolist(), table.square().sum(0).tolist()]);
  return createHash('md5').update(JSON.stringify(sums)).digest('hex').slice(0, 12);
}

const tableNameOf = (model: Module): string => `${abilitiesOf(model).tables?.words}.weight`;

/** The files of one folder. */
export class Shelf {
  constructor(private readonly root: string) {}

  entryFor(model: Module, candidate: number): Shelved {
    const table = model.namedState().find(([name]) => name === tableNameOf(model))?.[1];
    const files = [`${candidate}.safetensors`, ...(table ? [`words-${digestOf(table)}.safetensors`] : [])];
    return { candidate, blueprint: blueprintOf(model), files };
  }

  write(model: Module, { files }: Shelved): void {
    fs.mkdirSync(this.root, { recursive: true });
    for (const [at, name] of files.entries()) {
      const file = path.join(this.root, name);
      const own = model.namedState().filter(([key]) => (key === tableNameOf(model)) === (at === 1));
      if (at === 0 || !fs.existsSync(file)) {
        writeAtomically(file, (draft) => writeSafetensors(draft, Object.fromEntries(own)));
      }
    }
  }

  /** Its user may have deleted it. */
  has({ files }: Shelved): boolean {
    return files.every((name) => fs.existsSync(path.join(this.root, name)));
  }

  read({ blueprint, files }: Shelved, original: Module): Module {
    const model = rebuilt(original, blueprint);
    loadWeights(model, new Map(files.flatMap((name) => [...openSafetensors(path.join(this.root, name))])));
    return model;
  }

  removeAllBut(kept: readonly Shelved[]): void {
    const needed = kept.flatMap(({ files }) => files);
    const names = fs.existsSync(this.root) ? fs.readdirSync(this.root) : [];
    for (const name of names.filter((own) => !needed.includes(own))) {
      fs.rmSync(path.join(this.root, name), { recursive: true });
    }
  }
}
