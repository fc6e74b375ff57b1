// How sure a tiny student is of each example that chooses, from which any cascade's answers follow without running it.
import { range, sum } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import type { Answers } from '../../evaluation/grader.js';
import { strangenessOf, surenessOf } from '../../runtime/engine/cascade.js';
import type { Executor } from '../../runtime/engine/executor.js';
import { MOST_STRANGENESS } from '../../runtime/format/cascade.js';
import { splitRowsOf } from '../../runtime/tasks/task.js';
import type { Token } from '../../runtime/tokenizer/token.js';
import type { Student } from '../candidate.js';
import type { TextMaterial } from '../data/workload.js';
import type { Words } from '../data/words.js';

/** So much of the text that is like the data is passed on for its rare words alone. */
const STRANGE_SHARE = 0.04;
const GAINS = range(25).map((step) => 2 ** (step / 8 - 1.5));

/** A word is the stranger, the less the data has it. */
function strangenessOfWords({ counts, vocabulary, unknownId }: Words): Uint8Array {
  const strangeness = new Uint8Array(counts.length);
  for (const id of vocabulary) strangeness[id] = Math.ceil(MOST_STRANGENESS / Math.sqrt(1 + counts[id]));
  if (unknownId !== undefined) strangeness[unknownId] = MOST_STRANGENESS;
  return strangeness;
}

/** The examples that choose, as a cascade sees them. */
export interface Questions {
  /** By example and by input, of which the first is the example's own text: its sequences. */
  sequences: Token[][][][];
  /** The original's logits for the sequences of each example's own text. */
  wanted: Float32Array[][];
  independent: boolean;
  strangeness: Uint8Array;
  strangest: number;
}

/** One call for all, and the answers in the same groups. */
async function logitsFor(groups: Token[][][], executor: Executor): Promise<Float32Array[][]> {
  const all = (await executor.runSequences(groups.flat())).reverse();
  return groups.map((group) => group.map(() => present(all.pop())));
}

/** `teacher` stands for the original. */
export async function questionsOf(text: TextMaterial, teacher: Executor): Promise<Questions> {
  const sequences = await text.choosingSequences();
  const own = sequences.map(([first]) => first);
  const strangeness = strangenessOfWords(text.words);
  const sorted = own
    .flat()
    .map((tokens) => strangenessOf(tokens, strangeness))
    .filter(Number.isFinite)
    .sort((a, b) => a - b);
  // Text with no word of the data is never familiar.
  const strangest = Math.min(
    MOST_STRANGENESS - 1,
    Math.ceil(sorted[Math.floor((1 - STRANGE_SHARE) * sorted.length)] ?? 0),
  );
  return {
    sequences,
    wanted: await logitsFor(own, teacher),
    independent: text.decides === 'each class',
    strangeness,
    strangest,
  };
}

function logSoftmax(row: number[]): number[] {
  const most = Math.max(...row);
  const total = most + Math.log(sum(row.map((logit) => Math.exp(logit - most))));
  return row.map((logit) => logit - total);
}

/** One tiny student's logits. */
export class Doubts {
  private constructor(
    readonly student: Student,
    readonly questions: Questions,
    /** By example and by input. Nothing for a text that is too strange to be asked. */
    private readonly logits: (Float32Array[] | undefined)[][],
  ) {}

  static async of(student: Student, executor: Executor, questions: Questions): Promise<Doubts> {
    const { sequences, strangeness, strangest } = questions;
    const isFamiliar = (tokens: Token[]): boolean => strangenessOf(tokens, strangeness) <= strangest;
    const all = (await logitsFor(sequences.flat(), executor)).reverse();
    const logits = sequences.map((inputs) =>
      inputs.map((parts) => {
        const own = all.pop();
        return parts.every(isFamiliar) ? own : undefined;
      }),
    );
    return new Doubts(student, questions, logits);
  }

  private stands(parts: Float32Array[] | undefined, margins: number[]): parts is Float32Array[] {
    const rule = { margins, independent: this.questions.independent };
    return parts?.every((logits) => surenessOf(logits, rule) >= 1) ?? false;
  }

  /** Of the examples' own texts. */
  passedOnAt(margins: number[]): number {
    return this.logits.filter(([own]) => !this.stands(own, margins)).length / this.logits.length;
  }

  /** The share of those texts' tokens. Long texts are passed on more often. */
  tokensPassedOnAt(margins: number[]): number {
    const lengths = this.questions.sequences.map(([own]) => own.flat().length);
    return sum(lengths.filter((_, example) => !this.stands(this.logits[example][0], margins))) / sum(lengths);
  }

  /** The cascade's answers, given the larger model's. */
  mixedWith(larger: unknown, margins: number[]): Answers {
    const tiny = this.student.answers as Answers;
    return (larger as Answers).map((answers, example) =>
      answers.map((answer, input) =>
        this.stands(this.logits[example][input], margins) ? tiny[example][input] : answer,
      ),
    );
  }

  /** The factor on its logits that brings its probabilities nearest to the original's, where its answers stand. */
  calibratingGainAt(margins: number[]): number {
    const { wanted, independent } = this.questions;
    const choicesIn = (logits: Float32Array): number[][] =>
      independent
        ? Array.from(logits, (logit) => [logit, 0])
        : splitRowsOf(logits, margins.length).map((row) => [...row]);
    const answered = this.logits.flatMap(([own], example) =>
      this.stands(own, margins) ? { own, example } : [],
    );
    const rows = answered.flatMap(({ own }) => own.flatMap(choicesIn));
    const targets = answered
      .flatMap(({ example }) => wanted[example].flatMap(choicesIn))
      .map((row) => logSoftmax(row).map(Math.exp));
    const fitOf = (gain: number): number =>
      sum(
        rows.map((row, at) =>
          sum(logSoftmax(row.map((logit) => gain * logit)).map((log, kind) => targets[at][kind] * log)),
        ),
      );
    const fits = GAINS.map(fitOf);
    return rows.length > 0 ? GAINS[fits.indexOf(Math.max(...fits))] : 1;
  }
}
