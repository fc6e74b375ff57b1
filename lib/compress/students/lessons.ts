// Texts with the teacher's answers, which the engine gives several times as fast as libtorch would.
import { wordTableOf } from '../../algorithms/quantization/dynamic.js';
import { argmax, range, sum } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { surenessOf } from '../../runtime/engine/cascade.js';
import type { Executor } from '../../runtime/engine/executor.js';
import { splitRowsOf } from '../../runtime/tasks/task.js';
import { type Sequence, tokensOf } from '../data/text-batches.js';
import type { TextMaterial, Workload } from '../data/workload.js';
import { Variations } from './variations.js';

/** The teacher is asked about so many tokens at a time, between which the clock is read. */
const TOKENS_AT_ONCE = 1024;
const MOST_VALUES = 1e8;
/** The chance that a new text is made of one that the student got wrong, and not of the data's. */
const OF_MISTAKES = 0.3;
/** Of so many variations of a text, the teacher is asked about the one that the student is least sure of. */
const TRIES = 3;
/** A text of the data counts at most so many times, for its entities and for the student's mistakes on its variations. */
const MOST_EMPHASIS = 4;

/** What a label adds to its class's logit. */
const LABEL_LEAN = 5;

/** A text, and the teacher's values for it. */
export interface Lesson {
  sequence: Sequence;
  values: Float32Array;
  /** The position of the data's text that it is, or that it was made of. */
  source: number;
  isReal: boolean;
}

/** A store that grows for as long as it is given time. */
export class Lessons {
  readonly all: Lesson[] = [];
  private readonly text: TextMaterial;
  private readonly longest: number;
  private variations: Variations | undefined;
  private mistakes: Lesson[] = [];
  private realCount = 0;
  private valueCount = 0;
  /** By text of the data: its entities, how many of its variations a student was tried on, and how many it got wrong. */
  private readonly tallies: { entities: number; tried: number; wrong: number }[];

  constructor(
    private readonly workload: Workload,
    private readonly teacher: Executor,
    private readonly seed: number,
  ) {
    this.text = present(workload.text);
    this.longest = this.text.sequences.reduce((most, { ids }) => Math.max(most, ids.length), 0);
    this.tallies = this.text.sequences.map(() => ({ entities: 0, tried: 0, wrong: 0 }));
  }

  private get width(): number {
    return this.teacher.outputs[0].width;
  }

  /** What some values come to, as one number for each choice that they make. */
  private decisionsIn(values: Float32Array): number[] {
    if (this.text.decides === 'each class') return Array.from(values, (logit) => Number(logit > 0));
    return splitRowsOf(values, this.width).map(argmax);
  }

  /** For each text of the data, from 1 up: how much there is to learn from it. */
  get emphasis(): number[] {
    return this.tallies.map(({ entities, tried, wrong }) =>
      Math.min(MOST_EMPHASIS, 1 + entities / 2 + (MOST_EMPHASIS * wrong) / (tried + 1)),
    );
  }

  private nextReal(): Omit<Lesson, 'values'>[] {
    const asked: Omit<Lesson, 'values'>[] = [];
    for (let tokens = 0; tokens < TOKENS_AT_ONCE && this.realCount < this.text.sequences.length;) {
      const sequence = this.text.sequences[this.realCount];
      asked.push({ sequence, source: this.realCount++, isReal: true });
      tokens += sequence.ids.length;
    }
    return asked;
  }

  private async nextVariations(student: Executor | undefined): Promise<Omit<Lesson, 'values'>[]> {
    const { sequences, words, decides } = this.text;
    this.variations ??= new Variations(sequences, words, wordTableOf(this.workload.model), this.seed);
    const { variations } = this;
    const anyReal = (): Omit<Lesson, 'values'> => {
      const source = Math.floor(variations.uniform() * sequences.length);
      const isTaken = variations.uniform() * MOST_EMPHASIS < 1 + this.tallies[source].entities / 2;
      return isTaken ? { sequence: sequences[source], source, isReal: true } : anyReal();
    };
    const origins: Omit<Lesson, 'values'>[] = [];
    for (let tokens = 0; tokens < TOKENS_AT_ONCE; tokens += present(origins.at(-1)).sequence.ids.length) {
      const isOfMistake = this.mistakes.length > 0 && variations.uniform() < OF_MISTAKES;
      origins.push(isOfMistake ? variations.pick(this.mistakes) : anyReal());
    }
    const tries = student && decides ? TRIES : 1;
    const tried = origins.flatMap(({ sequence }) =>
      range(tries).map(() => variations.of(sequence, this.longest)),
    );
    const rule = { margins: range(this.width).map(() => 1), independent: decides === 'each class' };
    const answers = tries > 1 ? await present(student).runSequences(tried.map(tokensOf)) : [];
    const doubts = answers.map((logits) => -surenessOf(logits, rule));
    return origins.map(({ source }, at) => ({
      sequence: tried[at * tries + argmax(doubts.slice(at * tries, (at + 1) * tries))],
      source,
      isReal: false,
    }));
  }

  /** A tiny student has its own view of the text, so with the data's labels it can be right where the teacher is not. */
  private leanToLabel({ values, source }: Lesson): void {
    const label = this.text.labels?.[source];
    if (!label) return;
    if (this.text.decides === 'one class') values[label[0]] += LABEL_LEAN;
    else for (const [at, holds] of label.entries()) values[at] += (holds ? 0.5 : -0.5) * LABEL_LEAN;
  }

  /** Tokens that have another tag than most of their text's, in runs. */
  private countEntities({ values, source }: Lesson): void {
    const tags = this.decisionsIn(values);
    const outside = argmax(range(this.width).map((tag) => sum(tags.map((own) => Number(own === tag)))));
    this.tallies[source].entities = tags.filter(
      (tag, at) => tag !== outside && tags[at - 1] === outside,
    ).length;
  }

  private async noteMistakes(lessons: Lesson[], student: Executor): Promise<void> {
    const answers = await student.runSequences(lessons.map(({ sequence }) => tokensOf(sequence)));
    for (const [at, lesson] of lessons.entries()) {
      const isWrong = String(this.decisionsIn(answers[at])) !== String(this.decisionsIn(lesson.values));
      this.tallies[lesson.source].tried++;
      this.tallies[lesson.source].wrong += Number(isWrong);
      if (isWrong) this.mistakes.push(lesson);
    }
  }

  /** Has the teacher answer the data, and then variations: most of all where `student` is unsure or wrong. */
  async grow(seconds: number, student: Executor | undefined, signal: AbortSignal | undefined): Promise<void> {
    const end = performance.now() + 1000 * seconds;
    const { decides, sequences } = this.text;
    this.mistakes = [];
    do {
      if (this.valueCount > MOST_VALUES) return;
      const asked = this.realCount < sequences.length ? this.nextReal() : await this.nextVariations(student);
      const answers = await this.teacher.runSequences(asked.map(({ sequence }) => tokensOf(sequence)));
      const lessons = asked.map((lesson, at) => ({ ...lesson, values: answers[at] }));
      for (const lesson of lessons) {
        if (lesson.isReal && decides && this.teacher.outputs[0].isRagged) this.countEntities(lesson);
        if (lesson.isReal) this.leanToLabel(lesson);
        this.valueCount += lesson.values.length + 4 * lesson.sequence.ids.length;
        this.all.push(lesson);
      }
      if (student && decides) await this.noteMistakes(lessons, student);
    } while (performance.now() < end && !signal?.aborted);
  }
}
